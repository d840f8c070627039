"""What a Stable-Baselines3 VecEnv needs when its slots are not environments of their own."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from flatgym.core.errors import FlatgymError
from flatgym.wrappers.common.inputs import CHOICES

try:
    from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices
except ImportError as error:
    raise ImportError("flatgym.sb3_env needs Stable-Baselines3; install flatgym with its 'train' extra") from error


class MaskedVecEnv(VecEnv):
    def __init__(self, slots: int, observation_space: spaces.Space, render_mode: str | None) -> None:
        self.num_envs, self.render_mode = slots, render_mode  # VecEnv asks for these as it starts
        super().__init__(slots, observation_space, spaces.Discrete(len(CHOICES)))
        self._actions: Any = None

    @abstractmethod
    def action_masks(self) -> np.ndarray:
        """The allowed choices, a row for each slot."""

    @abstractmethod
    def _render_slot(self, slot: int) -> Any: ...

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name == "action_masks":
            return list(self.action_masks()[list(self._get_indices(indices))])
        if method_name == "render":
            return [self._render_slot(index) for index in self._get_indices(indices)]
        raise AttributeError(f"the episodes have no method {method_name!r}; choose from action_masks, render")

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if indices is not None:
            raise FlatgymError(f"the episodes share one environment, so {attr_name!r} can only be set for all")
        setattr(self, attr_name, value)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """It reports episodes as `Monitor` does, and says so, since SB3's evaluation asks."""
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self.env_method("render")


def ending(total_reward: float, steps: int, observation: Any) -> dict[str, Any]:
    """What SB3 reads in a slot's last info. Trains are paid in full at the step limit, so it must not bootstrap."""
    summary = {"r": total_reward, "l": steps}  # as Monitor's
    return {"episode": summary, "terminal_observation": observation, "TimeLimit.truncated": False}
