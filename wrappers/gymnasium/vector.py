"""Many `flatgym/Dispatch-v0` episodes as a Gymnasium VectorEnv, stepped by one compiled call."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from flatgym.core.checks import require_seed
from flatgym.core.errors import pick, require
from flatgym.wrappers.common.inputs import CHOICES, DEFAULT_SCENARIO, require_episode
from flatgym.wrappers.common.viewer import RENDERING
from flatgym.wrappers.gymnasium.turns import Turns


class DispatchVectorEnv(VectorEnv):
    """It behaves as a `SyncVectorEnv` of `DispatchEnv`s would, in each of Gymnasium's autoreset modes."""

    metadata = {**RENDERING, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int,
        scenario: Any = DEFAULT_SCENARIO,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **settings: Any,
    ) -> None:
        modes = {mode.value: mode for mode in AutoresetMode}
        self.autoreset_mode = pick(modes, getattr(autoreset_mode, "value", autoreset_mode), "autoreset_mode")
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self._turns = Turns(num_envs, scenario, **settings)
        self.num_envs, self.render_mode = int(num_envs), self._turns.viewers[0].mode
        self.single_observation_space = self._turns.layout.space
        self.single_action_space = spaces.Discrete(len(CHOICES))
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """One seed gives the episodes `seed`, `seed + 1`, ... The option `reset_mask` resets only some."""
        seeds: Sequence[int | None] = [None] * self.num_envs
        if isinstance(seed, Sequence | np.ndarray):
            require(len(seed) == self.num_envs, "seed", seed, f"a number, or a list of {self.num_envs}")
            seeds = seed
        elif seed is not None:
            super().reset(seed=require_seed(seed))
            seeds = range(seed, seed + self.num_envs)
        chosen = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs)), np.bool_)
        require(chosen.shape == (self.num_envs,), "the shape of reset_mask", chosen.shape, f"({self.num_envs},)")
        require_episode(chosen.all() or self._turns.batch.episodes)
        indices = np.flatnonzero(chosen).tolist()
        self._turns.restart(indices, [seeds[index] for index in indices])
        return self._turns.observations(), self._infos()

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        turns = self._turns
        restarts = (~turns.running).nonzero()[0].tolist()
        require_episode(not restarts or self.autoreset_mode == AutoresetMode.NEXT_STEP)
        rewards, terminated, truncated = turns.step(actions)
        endings: dict[str, Any] = {}
        for index in (terminated | truncated).nonzero()[0].tolist():
            ending = turns.summary(index)
            if self.autoreset_mode == AutoresetMode.SAME_STEP:
                ending = {"final_obs": turns.observation(index), "final_info": {**turns.info(index), **ending}}
                restarts.append(index)
            self._add_info(endings, ending, index)
        if restarts:
            turns.restart(restarts)
        return turns.observations(), rewards, terminated, truncated, {**self._infos(), **endings}

    def action_masks(self) -> np.ndarray:
        """The allowed choices, a row for each episode."""
        return self._turns.masks().astype(np.bool_)

    def render(self) -> tuple[Any, ...]:
        return tuple(self._turns.render(index) for index in range(self.num_envs))

    def close_extras(self, **kwargs: Any) -> None:
        if hasattr(self, "_turns"):  # Gymnasium also closes an env whose arguments were refused
            self._turns.close()

    def _infos(self) -> dict[str, Any]:
        infos = self._turns.infos()
        present = np.ones((len(infos), self.num_envs), np.bool_)  # Gymnasium's masks of who has which key
        return infos | {f"_{name}": present[row] for row, name in enumerate(infos)}


vector_env = DispatchVectorEnv
