"""Many episodes side by side, each asking one train at a time. One compiled call steps them all."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba.typed import List

from flatgym.core.jit import NONE, counting_kernel, records
from flatgym.engines.world import DONE
from flatgym.episode.episode import EnvConfig, Episode
from flatgym.episode.loop import TURN, run_batch
from flatgym.observations.registry import write_batch_views
from flatgym.rewards.terms import collect


class EpisodeBatch:
    """After `restart` or `step`, `turns` says which train each episode asks, and `rows` holds what it sees.

    An episode that is over asks NONE and stays as it is until it is restarted. Both arrays are overwritten in place.
    """

    def __init__(self, config: EnvConfig, size: int) -> None:
        self.config = config
        self.turns = records(TURN, size, train=NONE)
        self.rows = np.zeros((size, config.observer.size), config.row_type)
        self.episodes: dict[int, Episode] = {}
        self._lists: tuple[Any, Any] | None = None

    def restart(self, indices: Sequence[int], seeds: Sequence[int | None]) -> None:
        """Begin new episodes, and run each to its first decision."""
        choices = np.full(len(self.turns), NONE)
        for index, seed in zip(indices, seeds, strict=True):
            instance = self.config.source.draw(None if seed is None else int(seed))
            episode = self.episodes[int(index)] = Episode(self.config, instance, private=len(self.turns) > 1)
            self.turns[index], choices[index] = records(TURN, 1, train=NONE)[0], 0
            if self._lists is not None and episode.arrays is not None:
                for items, item in zip(self._lists, _items(episode), strict=True):
                    _replace(items, int(index), item)
            else:
                self._lists = None
        self._run(choices)

    def step(self, choices: np.ndarray) -> None:
        """Commit a choice in every episode that is not over. A choice of NONE leaves its episode as it is."""
        self._run(np.where(self.turns["train"] == NONE, NONE, choices).astype(np.int64))

    def _run(self, choices: np.ndarray) -> None:
        if self._lists is None:
            self._lists = self._compiled_lists()
        if self._lists is None:
            for index in np.flatnonzero(choices != NONE):
                self._take_turn(index, choices[index])
            return
        tables, scenes = self._lists
        run_batch(tables, self.turns, choices, self.rows, self.config.observer.has_facts)
        write_batch_views(scenes, np.where(choices == NONE, NONE, self.turns["train"]), self.rows)

    def _compiled_lists(self) -> tuple[Any, Any] | None:
        episodes = [self.episodes.get(index) for index in range(len(self.turns))]
        if any(episode is None or episode.arrays is None for episode in episodes):
            return None
        tables, scenes = (_repeated(item, len(episodes)) for item in _items(self.episodes[0]))
        for index, episode in self.episodes.items():
            for items, item in zip((tables, scenes), _items(episode), strict=True):
                _replace(items, int(index), item)
        return tables, scenes

    def _take_turn(self, index: int, choice: int) -> None:
        """What `run_batch` does, for an engine or a reward that is not compiled."""
        episode, turn = self.episodes[index], self.turns[index]
        last, turn.train = turn.train, episode.next_turn(turn.train, choice)
        if last != NONE:
            turn.choice, turn.overridden = (
                episode.dispatch.statuses[last].choice,
                episode.dispatch.statuses[last].overridden,
            )
        turn.time, turn.team_reward = episode.world.clock[0].time, sum(collect(episode.reward_state).tolist())
        turn.arrived, turn.deadlocked = (
            (episode.world.trains["state"] == DONE).sum(),
            episode.world.trains["deadlocked"].sum(),
        )
        if turn.train != NONE:
            turn.earned, turn.mask = (
                episode.reward_state.accounts[turn.train].earned,
                episode.dispatch.statuses[turn.train].mask,
            )
            self.rows[index] = episode.writer.observe_asked(int(turn.train))[0]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lists": None}  # typed lists do not pickle


def _items(episode: Episode) -> tuple[Any, Any]:
    return episode.arrays, (episode.writer.view, episode.world, episode.dispatch)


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
