"""Many `flatgym/Dispatch-v0` episodes as a Gymnasium VectorEnv, stepped by one compiled call."""

from collections.abc import Mapping, Sequence
from typing import Any, Never

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from flatgym.core.checks import require_seed
from flatgym.core.errors import pick, require
from flatgym.episode.episode import EnvConfig, Episode
from flatgym.rewards.terms import Reward, RewardFunction
from flatgym.wrappers.common.inputs import (
    CHOICES,
    DEFAULT_SCENARIO,
    checked_num_envs,
    read_options,
    refuse_unknown,
    require_episode,
    wants_resume,
)
from flatgym.wrappers.common.viewer import RENDERING
from flatgym.wrappers.gymnasium.turns import Turns


class DispatchVectorEnv(VectorEnv):
    """A Gymnasium `VectorEnv` of `flatgym/Dispatch-v0` episodes, all stepped in compiled code in one process.

    It behaves as a `SyncVectorEnv` of them would. Each step takes one choice for each episode. `infos["train"]` says
    which train each asks, and `infos["earned"]` is that train's total reward so far. With `returns` at the end, that
    lets a learner follow each train's own decisions.

    The arguments that are not listed here are those of `flatgym.parallel_env`.

    Args:
        num_envs: The number of episodes, at most 16,384, with at most a million trains in all.
        autoreset_mode: When an episode that has ended is reset: `NextStep`, `SameStep` or `Disabled`.
        threads: The number of threads that step the episodes. It does not change the results.
    """

    metadata = {**RENDERING, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int,
        scenario: Any = DEFAULT_SCENARIO,
        *,
        observation: Any = "binary_tree",
        observation_options: Mapping[str, Any] | None = None,
        mask: str = "cpr",
        reward: str | Reward | RewardFunction = "flatland",
        scoring: str | None = None,
        engine: str = "auto",
        plain_box: bool = False,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int = 1,
        **unknown: Never,
    ) -> None:
        refuse_unknown(DispatchVectorEnv, unknown)
        self.num_envs, self.render_mode = checked_num_envs(num_envs), render_mode
        modes = {mode.value: mode for mode in AutoresetMode}
        self.autoreset_mode = pick(modes, getattr(autoreset_mode, "value", autoreset_mode), "autoreset_mode")
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        config = EnvConfig(scenario, observation, mask, reward, engine, observation_options, scoring=scoring)
        self._turns = Turns(self.num_envs, config, plain_box, render_mode, threads)
        self.single_observation_space = self._turns.layout.space
        self.single_action_space = spaces.Discrete(len(CHOICES))
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Begins new episodes.

        Args:
            seed: One for each episode, or a number that gives them `seed`, `seed + 1`, and so on.
            options: `{"resume": True}` goes on from where a mid-episode save stopped. `{"reset_mask": flags}` resets
                only some episodes. The infos then hold the present values of all, and Gymnasium's flags, such as
                `infos["_train"]`, mark those that were reset.
        """
        seeds: Sequence[int | None] = [None] * self.num_envs
        if isinstance(seed, Sequence | np.ndarray):
            require(len(seed) == self.num_envs, "seed", seed, f"a number, or a list of {self.num_envs}")
            seeds = seed
        elif seed is not None:
            super().reset(seed=require_seed(seed))
            seeds = range(seed, seed + self.num_envs)
        chosen = np.asarray(read_options(options).get("reset_mask", np.ones(self.num_envs)), np.bool_)
        require(chosen.shape == (self.num_envs,), "the shape of reset_mask", chosen.shape, f"({self.num_envs},)")
        require_episode(chosen.all() or self._turns.batch.episodes)
        indices = np.flatnonzero(chosen).tolist()
        self._turns.restart(indices, [seeds[index] for index in indices], wants_resume(options))
        return self._turns.observations(), self._infos(chosen)

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Takes a choice for each episode's asked train, and runs each to its next decision."""
        turns = self._turns
        restarts = (~turns.running).nonzero()[0].tolist()
        require_episode(not restarts or self.autoreset_mode == AutoresetMode.NEXT_STEP)
        episodes: list[Episode] = []  # made while other threads step the rest
        make_episodes = (lambda: episodes.extend(map(turns.new_episode, restarts))) if restarts else None
        rewards, terminated, truncated = turns.step(actions, make_episodes)
        endings: dict[str, Any] = {}
        for index in (terminated | truncated).nonzero()[0].tolist():
            ending = turns.summary(index)
            if self.autoreset_mode == AutoresetMode.SAME_STEP:
                ending = {"final_obs": turns.observation(index), "final_info": {**turns.info(index), **ending}}
                restarts.append(index)
                episodes.append(turns.new_episode(index))
            self._add_info(endings, ending, index)
        if restarts:
            turns.begin(restarts, episodes)
        return turns.observations(), rewards, terminated, truncated, {**self._infos(), **endings}

    def action_masks(self) -> np.ndarray:
        """The allowed choices, a row for each episode."""
        return self._turns.masks().astype(np.bool_)

    def render(self) -> tuple[Any, ...]:
        return tuple(self._turns.render(index) for index in range(self.num_envs))

    def close_extras(self, **kwargs: Any) -> None:
        if hasattr(self, "_turns"):  # Gymnasium also closes an env whose arguments were refused
            self._turns.close()

    def _infos(self, marked: np.ndarray | bool = True) -> dict[str, Any]:
        infos = self._turns.infos()
        present = np.full((len(infos), self.num_envs), marked)  # Gymnasium's masks of who has which key
        return infos | {f"_{name}": present[row] for row, name in enumerate(infos)}


vector_env = DispatchVectorEnv
