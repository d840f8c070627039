"""`flatgym/Dispatch-v0`: the whole railway as one agent's problem."""

from typing import Any

import gymnasium
import numpy as np

from flatgym.core.checks import require_seed
from flatgym.wrappers.common.inputs import CHOICES, DEFAULT_SCENARIO, checked_action, require_episode
from flatgym.wrappers.common.viewer import RENDERING
from flatgym.wrappers.gymnasium.turns import Turns


class DispatchEnv(gymnasium.Env):
    """One dispatcher, who decides for one train in each step: 0 left, 1 right, 2 stop.

    The observation and the mask are those of the train in `info["train"]`. The reward is the sum of all trains' rewards
    since the last step, so an episode's return is the team's. The episode terminates when all trains have arrived, and
    is truncated at the step limit. Its last info adds `statistics` and each train's total reward, `returns`.

    It takes the arguments of `flatgym.parallel_env`, but for `fixed_agents`.
    """

    metadata = RENDERING

    def __init__(self, scenario: Any = DEFAULT_SCENARIO, **settings: Any) -> None:
        self._turns = Turns(1, scenario, **settings)
        self.render_mode = self._turns.viewers[0].mode
        self.observation_space = self._turns.layout.space
        self.action_space = gymnasium.spaces.Discrete(len(CHOICES))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=None if seed is None else require_seed(seed))
        self._turns.restart([0], [seed])
        return self._turns.observation(0), self._turns.info(0)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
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
