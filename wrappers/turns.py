"""Episodes that ask one train at a time, in single-agent terms. The Gymnasium and SB3 faces share this."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from flatgym.batch import Batch
from flatgym.errors import require
from flatgym.figures import statistics
from flatgym.jit import NONE
from flatgym.rail.network import LEFT, RIGHT, STOP
from flatgym.wrappers.copying import Copyable
from flatgym.wrappers.inputs import CHOICES, Seeds, checked_action, read_rules, require_episode
from flatgym.wrappers.layout import ONLY_STOP, Layout
from flatgym.wrappers.screen import Screen


class Turns(Copyable):
    def __init__(
        self, size: int, scenario: Any, /, plain_box: bool = False, render_mode: str | None = None, **settings: Any
    ) -> None:
        require(isinstance(size, int | np.integer) and size > 0, "num_envs", size, "a whole number above 0")
        self.screens = [Screen(render_mode) for _ in range(size)]
        rules = read_rules(scenario, settings, ("plain_box", "render_mode"))
        self.batch = Batch(rules, size)
        self.layout = Layout(rules.observer, plain_box)
        self.seeds = [Seeds(rules.source) for _ in range(size)]
        self.running = np.zeros(size, np.bool_)  # begun, and its end not yet reported
        self._owed = np.zeros(size)  # the reward of the steps before an episode's first decision

    def restart(self, indices: Sequence[int], seeds: Sequence[int | None] | None = None) -> None:
        seeds = [None] * len(indices) if seeds is None else seeds
        self.batch.restart(indices, [self.seeds[index].next(seed) for index, seed in zip(indices, seeds, strict=True)])
        self.running[indices], self._owed[indices] = True, self.batch.turns["team_reward"][indices]
        self._blank([index for index in indices if self.batch.turns["train"][index] == NONE])
        self._follow(indices)

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Step the running episodes. Returns the team's rewards, and which episodes terminated and were truncated."""
        require_episode(self.batch.games)
        turns = self.batch.turns
        asked = turns["train"] != NONE  # an episode may end without a single decision
        self.batch.step(self._checked(actions))
        rewards = self._owed + asked * turns["team_reward"]
        self._owed[:] = 0
        ended, terminated = self.running & (turns["train"] == NONE), np.zeros(len(turns), np.bool_)
        for index in ended.nonzero()[0].tolist():
            terminated[index] = turns["arrived"][index] == len(self.batch.games[index].world.trains)
            self.running[index] = False
            self._blank([index])
        self._follow(range(len(turns)))
        return rewards, terminated, ended ^ terminated

    def masks(self) -> np.ndarray:
        return self.batch.turns["mask"].copy()

    def observations(self) -> Any:
        games = self.batch.games
        views = [games[index].lookout.view for index in range(len(games))] if self.layout.observer.reads_views else []
        return self.layout.batched(self.batch.rows.copy(), self.masks(), views)

    def observation(self, index: int) -> Any:
        rows, masks = self.batch.rows[index : index + 1].copy(), self.masks()[index : index + 1]
        return self.layout.each(rows, masks, [self.batch.games[index].lookout.view])[0]

    def infos(self) -> dict[str, np.ndarray]:
        turns = self.batch.turns
        infos = {name: turns[name].copy() for name in ("time", "train", "arrived", "deadlocked", "overridden")}
        infos["deciding"], infos["action"] = turns["train"] != NONE, turns["choice"].astype(np.int64)
        if self.layout.plain_box:
            infos["action_mask"] = self.masks()
        return infos

    def info(self, index: int) -> dict[str, Any]:
        return {name: column[index] if column.ndim > 1 else column.item(index) for name, column in self.infos().items()}

    def summary(self, index: int) -> dict[str, Any]:
        """What the info of an episode's last step adds. `returns` has a fixed length, so that infos can be batched."""
        game, returns = self.batch.games[index], np.zeros(self.batch.rules.source.bounds.trains)
        returns[: len(game.world.trains)] = game.ledger.accounts["earned"]
        return {"returns": returns, "statistics": statistics(game.world)}

    def render(self, index: int) -> Any:
        require_episode(self.batch.games)
        return self.screens[index].draw(self.batch.games[index].engine, self.batch.games[index].desk)

    def close(self) -> None:
        for screen in self.screens:
            screen.close()

    def _blank(self, indices: list[int]) -> None:
        """These episodes have no train left to ask."""
        self.batch.rows[indices], self.batch.turns["mask"][indices] = 0, ONLY_STOP

    def _follow(self, indices: Sequence[int]) -> None:
        if self.screens[0].mode == "human":
            for index in indices:
                self.render(index)

    def _checked(self, actions: Any) -> np.ndarray:
        choices = np.asarray(actions)
        require(choices.shape == self.running.shape, "the shape of the actions", choices.shape, str(self.running.shape))
        if choices.dtype.kind in "iu" and set(choices.tolist()) <= {LEFT, RIGHT, STOP}:
            return choices.astype(np.int64, copy=False)
        return np.array([checked_action(action, CHOICES) for action in actions])
