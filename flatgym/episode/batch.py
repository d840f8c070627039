"""Many episodes side by side, each asking one train at a time. Compiled calls step them all, outside the GIL."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numba.typed import List

from flatgym.core.checks import require_whole
from flatgym.core.jit import NONE, counting_kernel, records
from flatgym.core.two_cores import compile_side_by_side
from flatgym.episode.episode import EnvConfig, Episode
from flatgym.episode.loop import TURN, end_turn, run_turns
from flatgym.episode.threads import run_on_threads
from flatgym.observations.function import FunctionFailedError
from flatgym.observations.registry import write_batch

MAX_THREADS = 256


class EpisodeBatch:
    """After `restart` or `step`, `turns` says which train each episode asks, and `rows` holds what it sees.

    An episode that is over asks NONE and stays as it is until it is restarted. Both arrays are overwritten in place.
    The episodes are shared out among `threads`, whose number changes no result.
    """

    def __init__(self, config: EnvConfig, size: int, threads: int = 1) -> None:
        self.config, self.threads = config, require_whole("threads", threads, 1, MAX_THREADS)
        self.rows = config.observer.new_rows(size)
        self.turns = records(TURN, size, train=NONE)
        self.episodes: dict[int, Episode] = {}
        self._lists: tuple[Any, Any] | None = None
        self._pool: ThreadPoolExecutor | None = None

    def restart(self, indices: Sequence[int], seeds: Sequence[int | None], resume: bool = False) -> None:
        """Begin new episodes, or `resume` a saved one, and run each to its first decision."""
        self.begin(indices, [self.new_episode(seed, resume) for seed in seeds])

    def new_episode(self, seed: int | None, resume: bool = False) -> Episode:
        source = self.config.source
        instance = source.resume() if resume else source.draw(None if seed is None else int(seed))
        return Episode(self.config, instance, private=len(self.turns) > 1, together=False)

    def begin(self, indices: Sequence[int], episodes: Sequence[Episode]) -> None:
        """Put episodes from `new_episode` in these places, and run each to its first decision."""
        for index, episode in zip(indices, episodes, strict=True):
            self.episodes[int(index)], self.turns[index] = episode, records(TURN, 1, train=NONE)[0]
            if self._lists is not None and episode.is_compiled:
                self._enter(int(index))
            else:
                self._lists = None
        self._run(np.array(indices, np.int64), np.zeros(len(self.turns), np.int64))

    def step(self, choices: np.ndarray, meanwhile: Callable[[], None] | None = None) -> None:
        """Commit a choice in every episode that is not over. A choice of NONE leaves its episode as it is.

        `meanwhile` is other work for Python, such as `new_episode`. It is done while the other threads step.
        """
        choices = np.ascontiguousarray(choices, np.int64)
        self._run((np.minimum(self.turns["train"], choices) != NONE).nonzero()[0], choices, meanwhile)

    def compiled_lists(self) -> tuple[Any, Any] | None:
        """Typed lists of each episode's `arrays` and `writer.arrays`, or None if some episode needs Python to step."""
        size = len(self.turns)
        if self._lists is None and sum(episode.is_compiled for episode in self.episodes.values()) == size:
            self._lists = _repeated(self.episodes[0].arrays, size), _repeated(self.episodes[0].writer.arrays, size)
            for index in self.episodes:
                self._enter(index)
            if self.threads == 1:
                numbers = np.zeros(0, np.int64)
                stepping = run_turns, self._lists[0], numbers, self.turns, numbers
                compile_side_by_side(stepping, (write_batch, self._lists[1], numbers, self.turns, self.rows))
        return self._lists

    def _enter(self, index: int) -> None:
        assert self._lists is not None
        _replace(self._lists[0], index, self.episodes[index].arrays)
        _replace(self._lists[1], index, self.episodes[index].writer.arrays)

    def _run(self, indices: np.ndarray, choices: np.ndarray, meanwhile: Callable[[], None] | None = None) -> None:
        if meanwhile is not None and (self.threads == 1 or self.compiled_lists() is None):
            meanwhile()
        if self.compiled_lists() is None:
            for index in indices.tolist():
                episode = self.episodes[index]
                train = episode.next_turn(self.turns["train"][index], choices[index])
                end_turn(episode.arrays, self.turns, index, train)
                if train != NONE:
                    self.rows[index] = episode.writer.observe_asked(train)[0]
            return
        try:
            self._run_compiled(indices, choices, meanwhile)
        except FunctionFailedError:
            for index in indices.tolist():
                self.episodes[index].writer.explain_failure()
            raise
        if not self.config.observer.is_compiled:
            for index, train in zip(indices.tolist(), self.turns["train"][indices].tolist(), strict=True):
                if train != NONE:
                    self.episodes[index].writer.finish_row(train, self.rows[index])

    def _run_compiled(self, indices: np.ndarray, choices: np.ndarray, meanwhile: Callable[[], None] | None) -> None:
        assert self._lists is not None
        if self.threads > 1:
            self._pool = self._pool or ThreadPoolExecutor(self.threads - 1, "flatgym")
            helpers = min(self.threads, len(indices)) - 1
            run_on_threads(self._pool, helpers, meanwhile, *self._lists, indices, self.turns, choices, self.rows)
        else:  # two kernels, so that each mask and each observation is compiled once, and not once for every pair
            run_turns(self._lists[0], indices, self.turns, choices)
            write_batch(self._lists[1], indices, self.turns, self.rows)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lists": None, "_pool": None}  # neither pickles


# numba does not cache a typed list's own methods on disk, so we go through kernels of ours.
@counting_kernel
def _repeated(item: Any, count: int) -> Any:
    items = List()
    for _ in range(count):
        items.append(item)
    return items


@counting_kernel
def _replace(items: Any, index: int, item: Any) -> None:
    items[index] = item
