"""Which episode each reset of an environment plays."""

from typing import Any

import numpy as np

from flatgym.core.checks import require_seed
from flatgym.scenarios.instance import Instance
from flatgym.scenarios.sources import Source
from flatgym.wrappers.common.inputs import wants_resume


class Seeds:
    """The seeds of one environment's episodes. A seed given to `reset` names an episode, and settles those after it.

    The first unseeded episode of a RailEnv or a save is its own, and has the seed None. A `sibling` is one of several
    environments on one scenario: it leaves that episode to the first of them, so that they all differ. Only a RailEnv
    in mid-episode goes on in every sibling.
    """

    def __init__(self, source: Source, sibling: bool = False) -> None:
        self._source, self._sibling = source, sibling
        self._random: np.random.Generator | None = None
        self._seeded = self.idle_copy = False

    def next(self, seed: int | None = None) -> int | None:
        if seed is not None:
            self._random, self._seeded = np.random.default_rng(require_seed(seed)), True
            return int(seed)
        is_first = self._random is None
        if self._random is None or (self.idle_copy and not self._seeded):
            self._random, self.idle_copy = np.random.default_rng(), False
        if is_first and self._source.has_own_episode and (not self._sibling or self._source.is_under_way()):
            return None
        return int(self._random.integers(2**32))

    def next_instance(self, seed: int | None, options: Any) -> Instance:
        resume = wants_resume(options)
        seed = self.next(seed)
        return self._source.resume() if resume else self._source.draw(seed)

    def note_step(self) -> None:
        """A copy that plays its episode on is a branch of the original, and so shares its later episodes too."""
        self.idle_copy = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An unseeded copy that is reset at once, as SuperSuit's are, is meant to play episodes of its own."""
        vars(self).update(state, idle_copy=True, _sibling=True)
