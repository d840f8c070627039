"""`flatgym/Dispatch-v0`: the whole railway as one agent's problem."""

from collections.abc import Mapping
from typing import Any, Never

import gymnasium
import numpy as np

from flatgym.core.checks import require_seed
from flatgym.episode.episode import EnvConfig
from flatgym.rewards.terms import Reward, RewardFunction
from flatgym.wrappers.common.inputs import (
    CHOICES,
    DEFAULT_SCENARIO,
    checked_action,
    refuse_unknown,
    require_episode,
    wants_resume,
)
from flatgym.wrappers.common.viewer import RENDERING
from flatgym.wrappers.gymnasium.turns import Turns


class DispatchEnv(gymnasium.Env):
    """A Gymnasium `Env` with one dispatcher, who decides for one train in each step.

    **Actions** are 0 left, 1 right and 2 stop. With one exit, or off the map, 0 means go.

    **The observation** and its `action_mask` are those of the train in `info["train"]`. They show the choices of the
    trains that were asked before it.

    **The reward** is the sum of all trains' rewards since the last step, so an episode's return is the team's.

    **Endings.** The episode terminates when all trains have arrived, and is truncated at the step limit. Trains are
    paid in full at the limit, so there is nothing to bootstrap from.

    **The info** has the asked `train`, what it has `earned` so far, `deciding`, the `time`, the numbers of trains that
    have `arrived` and are `deadlocked`, the last `action` as carried out, and whether that was `overridden`. The last
    info adds `statistics` and each train's total reward, `returns`.

    Its arguments are those of `flatgym.parallel_env`, but for `fixed_agents` and `observe`.
    """

    metadata = RENDERING

    def __init__(
        self,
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
        **unknown: Never,
    ) -> None:
        refuse_unknown(DispatchEnv, unknown)
        config = EnvConfig(scenario, observation, mask, reward, engine, observation_options, scoring=scoring)
        self._turns = Turns(1, config, plain_box, render_mode)
        self.render_mode = self._turns.viewers[0].mode
        self.observation_space = self._turns.layout.space
        self.action_space = gymnasium.spaces.Discrete(len(CHOICES))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Begins an episode. `options={"resume": True}` goes on from where a mid-episode save stopped."""
        super().reset(seed=None if seed is None else require_seed(seed))
        self._turns.restart([0], [seed], wants_resume(options))
        return self._turns.observation(0), self._turns.info(0)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Takes the asked train's choice, and runs to the next train that has a real decision."""
        require_episode(self._turns.running[0])
        reward, terminated, truncated = (value.item() for value in self._turns.step([checked_action(action, CHOICES)]))
        info = self._turns.info(0)
        if terminated or truncated:
            info.update(self._turns.summary(0))
        return self._turns.observation(0), reward, terminated, truncated, info

    def action_masks(self) -> np.ndarray:
        """The allowed choices of the train that is asked, as `MaskablePPO` wants them."""
        return self._turns.masks()[0].astype(np.bool_)

    def render(self) -> Any:
        return self._turns.render(0)

    def close(self) -> None:
        self._turns.close()
