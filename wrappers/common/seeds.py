"""Which episode each reset of an environment plays."""

import os
from typing import Any

import numpy as np

from flatgym.core.checks import require_seed
from flatgym.scenarios.instance import Instance
from flatgym.scenarios.sources import Source
from flatgym.wrappers.common.inputs import wants_resume


class Seeds:
    """The seeds of one environment's episodes. A seed given to `reset` names an episode, and settles those after it.

    The first unseeded episode of a RailEnv or a save is its own, and has the seed None. A `sibling` is one of several
    environments on one scenario: it leaves that episode to the first of them, so that they all differ. So does a
    copy. Only a RailEnv in mid-episode goes on in all of them.
    """

    def __init__(self, source: Source, sibling: bool = False) -> None:
        self._source, self._sibling = source, sibling
        self._random: np.random.Generator | None = None
        self._seeded = False
        self._process: int | None = os.getpid()  # in which it was last used; None in a new copy

    @property
    def is_idle_copy(self) -> bool:
        """Whether it was pickled, deep-copied or forked, and has been neither reset nor stepped since."""
        return self._process != os.getpid()

    def next(self, seed: int | None = None) -> int | None:
        is_first, is_copy = self._random is None, self.is_idle_copy
        if seed is not None:
            self._random, self._seeded = np.random.default_rng(require_seed(seed)), True
        elif self._random is None or (is_copy and not self._seeded):
            self._random = np.random.default_rng()  # so that copies, such as SuperSuit's, play episodes of their own
        self.note_use()
        if seed is not None:
            return int(seed)
        is_one_of_many = self._sibling or is_copy
        if is_first and self._source.has_own_episode and (not is_one_of_many or self._source.is_under_way()):
            return None
        return int(self._random.integers(2**32))

    def next_instance(self, seed: int | None, options: Any) -> Instance:
        resume = wants_resume(options)
        seed = self.next(seed)
        return self._source.resume() if resume else self._source.draw(seed)

    def note_use(self) -> None:
        """A copy that plays its episode on is a branch of the original, and so shares its later episodes too."""
        self._process = os.getpid()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_process": None}
