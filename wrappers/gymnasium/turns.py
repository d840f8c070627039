"""Episodes that ask one train at a time, in single-agent terms. The Gymnasium and SB3 faces share this."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from flatgym.core.errors import require
from flatgym.core.jit import NONE
from flatgym.engines.metrics import statistics
from flatgym.episode.batch import EpisodeBatch
from flatgym.episode.episode import EnvConfig, Episode
from flatgym.rail.network import LEFT, RIGHT, STOP
from flatgym.scenarios.copying import Copyable
from flatgym.wrappers.common.inputs import CHOICES, checked_action, require_episode, require_room
from flatgym.wrappers.common.layout import ONLY_STOP, Layout
from flatgym.wrappers.common.seeds import Seeds
from flatgym.wrappers.common.viewer import Viewer

_COPIED_INFOS = ("time", "train", "earned", "arrived", "deadlocked", "overridden")


class Turns(Copyable):
    def __init__(
        self, size: int, config: EnvConfig, plain_box: bool, render_mode: str | None, threads: int = 1
    ) -> None:
        require_room(size, config)
        self.viewers = [Viewer(render_mode) for _ in range(size)]
        self.layout = Layout(config.observer, plain_box)
        self.batch = EpisodeBatch(config, size, threads)
        self.seeds = [Seeds(config.source, sibling=index > 0) for index in range(size)]
        self.running = np.zeros(size, np.bool_)  # begun, and its end not yet reported
        self._owed = np.zeros(size)  # the reward of the steps before an episode's first decision

    def restart(self, indices: Sequence[int], seeds: Sequence[int | None] | None = None, resume: bool = False) -> None:
        given = [None] * len(indices) if seeds is None else seeds
        drawn = [self.seeds[index].next(seed) for index, seed in zip(indices, given, strict=True)]
        self.begin(indices, [self.batch.new_episode(seed, resume) for seed in drawn])

    def new_episode(self, index: int) -> Episode:
        """The next one for this place, to be passed to `begin`."""
        return self.batch.new_episode(self.seeds[index].next(None))

    def begin(self, indices: Sequence[int], episodes: Sequence[Episode]) -> None:
        self.batch.begin(indices, episodes)
        self.running[indices], self._owed[indices] = True, self.batch.turns["team_reward"][indices]
        self._blank([index for index in indices if self.batch.turns["train"][index] == NONE])
        self._follow(indices)

    def step(
        self, actions: Any, meanwhile: Callable[[], None] | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Step the running episodes. Returns the team's rewards, and which episodes terminated and were truncated."""
        require_episode(self.batch.episodes)
        if self.seeds[0].is_idle_copy:
            for seeds in self.seeds:
                seeds.note_use()
        turns = self.batch.turns
        asked = turns["train"] != NONE  # an episode may end without a single decision
        self.batch.step(self._checked(actions), meanwhile)
        rewards = self._owed + asked * turns["team_reward"]
        self._owed[:] = 0
        ended, terminated = self.running & (turns["train"] == NONE), np.zeros(len(turns), np.bool_)
        for index in ended.nonzero()[0].tolist():
            terminated[index] = turns["arrived"][index] == len(self.batch.episodes[index].world.trains)
            self.running[index] = False
            self._blank([index])
        self._follow(range(len(turns)))
        return rewards, terminated, ended ^ terminated

    def masks(self) -> np.ndarray:
        require_episode(self.batch.episodes)
        return self.batch.turns["mask"].copy()

    def observations(self) -> Any:
        episodes = self.batch.episodes
        views = (
            [episodes[index].writer.view for index in range(len(episodes))] if self.layout.observer.reads_views else []
        )
        return self.layout.batched(self.batch.rows.copy(), self.masks(), views)

    def observation(self, index: int) -> Any:
        rows, masks = self.batch.rows[index : index + 1].copy(), self.masks()[index : index + 1]
        return self.layout.each(rows, masks, [self.batch.episodes[index].writer.view])[0]

    def infos(self) -> dict[str, np.ndarray]:
        turns = self.batch.turns
        infos = {name: turns[name].copy() for name in _COPIED_INFOS}
        infos["deciding"], infos["action"] = turns["train"] != NONE, turns["choice"].astype(np.int64)
        if self.layout.plain_box:
            infos["action_mask"] = self.masks()
        return infos

    def info(self, index: int) -> dict[str, Any]:
        return {name: column[index] if column.ndim > 1 else column.item(index) for name, column in self.infos().items()}

    def summary(self, index: int) -> dict[str, Any]:
        """What the info of an episode's last step adds. `returns` has a fixed length, so that infos can be batched."""
        episode, returns = self.batch.episodes[index], np.zeros(self.batch.config.source.bounds.trains)
        returns[: len(episode.world.trains)] = episode.reward_state.accounts["earned"]
        return {"returns": returns, "statistics": statistics(episode.world)}

    def render(self, index: int) -> Any:
        require_episode(self.batch.episodes)
        return self.viewers[index].draw(self.batch.episodes[index].engine, self.batch.episodes[index].dispatch)

    def close(self) -> None:
        for viewer in self.viewers:
            viewer.close()

    def _blank(self, indices: list[int]) -> None:
        """These episodes have no train left to ask."""
        self.batch.rows[indices], self.batch.turns["mask"][indices] = 0, ONLY_STOP
        self.batch.turns["earned"][indices] = 0

    def _follow(self, indices: Sequence[int]) -> None:
        if self.viewers[0].mode == "human":
            for index in indices:
                self.render(index)

    def _checked(self, actions: Any) -> np.ndarray:
        choices = np.asarray(actions)
        require(choices.shape == self.running.shape, "the shape of the actions", choices.shape, str(self.running.shape))
        if choices.dtype.kind in "iu" and set(choices.tolist()) <= {LEFT, RIGHT, STOP}:
            return choices.astype(np.int64, copy=False)
        return np.array([checked_action(action, CHOICES) for action in actions])
