"""Many `flatgym/Dispatch-v0` episodes as a Stable-Baselines3 VecEnv, which `MaskablePPO` takes as it is."""

from collections.abc import Mapping
from typing import Any, Never

import numpy as np

from flatgym.episode.batch import EpisodeBatch
from flatgym.episode.episode import EnvConfig
from flatgym.rewards.terms import Reward, RewardFunction
from flatgym.wrappers.common.inputs import (
    DEFAULT_SCENARIO,
    checked_num_envs,
    refuse_unknown,
    require_episode,
    wants_resume,
)
from flatgym.wrappers.common.layout import split
from flatgym.wrappers.gymnasium.turns import Turns
from flatgym.wrappers.sb3.base import MaskedVecEnv, ending


class DispatchVecEnv(MaskedVecEnv):
    """A Stable-Baselines3 `VecEnv` with a slot for each `flatgym/Dispatch-v0` episode, which pays the team's reward.

    Its arguments are those of `flatgym.vector_env`, but for `autoreset_mode`: an episode that ends is reset at once.

    No ending is marked `TimeLimit.truncated`: trains see the clock and are paid in full at the step limit, so there is
    no value left to bootstrap from.
    """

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
        threads: int = 1,
        **unknown: Never,
    ) -> None:
        refuse_unknown(DispatchVecEnv, unknown)
        num_envs = checked_num_envs(num_envs)
        config = EnvConfig(scenario, observation, mask, reward, engine, observation_options, scoring=scoring)
        self._turns = Turns(num_envs, config, plain_box, render_mode, threads)
        super().__init__(num_envs, self._turns.layout.space, render_mode)
        self._lengths = np.zeros(num_envs, np.int64)

    @property
    def batch(self) -> EpisodeBatch:
        return self._turns.batch

    def reset(self) -> Any:
        """Begins new episodes, with what was given to `seed` and `set_options`."""
        resumed = [wants_resume(options) for options in self._options]
        for resume in set(resumed):
            indices = [index for index in range(self.num_envs) if resumed[index] == resume]
            self._turns.restart(indices, [self._seeds[index] for index in indices], resume)
        self._reset_seeds()
        self._reset_options()
        self._lengths[:], self.reset_infos = 0, self._infos()
        return self._turns.observations()

    def step_wait(self) -> tuple[Any, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        turns = self._turns
        require_episode(turns.running.all())
        rewards, terminated, truncated = turns.step(self._actions)
        self._lengths += 1
        infos, ended = self._infos(), np.flatnonzero(terminated | truncated).tolist()
        for index in ended:
            summary = turns.summary(index)
            total_reward, steps = float(summary["returns"].sum()), int(self._lengths[index])
            infos[index].update(summary, **ending(total_reward, steps, turns.observation(index)))
        if ended:
            turns.restart(ended)
            for index in ended:
                self._lengths[index], self.reset_infos[index] = 0, turns.info(index)
        return turns.observations(), rewards.astype(np.float32), terminated | truncated, infos

    def action_masks(self) -> np.ndarray:
        """The allowed choices, a row for each episode."""
        return self._turns.masks().astype(np.bool_)

    def _render_slot(self, slot: int) -> Any:
        return self._turns.render(slot)

    def close(self) -> None:
        self._turns.close()

    def _infos(self) -> list[dict[str, Any]]:
        columns = self._turns.infos()
        return split({name: column if column.ndim > 1 else column.tolist() for name, column in columns.items()})


sb3_env = DispatchVecEnv
