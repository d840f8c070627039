"""Many `flatgym/Dispatch-v0` episodes as a Stable-Baselines3 VecEnv, which `MaskablePPO` takes as it is."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from flatgym.core.errors import FlatgymError
from flatgym.episode.batch import EpisodeBatch
from flatgym.wrappers.common.inputs import CHOICES, DEFAULT_SCENARIO, require_episode
from flatgym.wrappers.common.layout import split
from flatgym.wrappers.gymnasium.turns import Turns

try:
    from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices
except ImportError as error:
    raise ImportError("flatgym.sb3_env needs Stable-Baselines3: pip install 'flatgym[train]'") from error


class DispatchVecEnv(VecEnv):
    """It takes the arguments of `flatgym/Dispatch-v0`. `batch.turns` says which train each episode asks next.

    No ending is marked `TimeLimit.truncated`: trains see the clock and are paid in full at the step limit, so there is
    no value left to bootstrap from.
    """

    def __init__(self, num_envs: int, scenario: Any = DEFAULT_SCENARIO, **settings: Any) -> None:
        self._turns = Turns(num_envs, scenario, **settings)
        self.num_envs, self.render_mode = int(num_envs), self._turns.viewers[0].mode
        super().__init__(self.num_envs, self._turns.layout.space, spaces.Discrete(len(CHOICES)))
        self._actions: Any = None
        self._lengths = np.zeros(num_envs, np.int64)

    @property
    def batch(self) -> EpisodeBatch:
        return self._turns.batch

    def reset(self) -> Any:
        self._turns.restart(list(range(self.num_envs)), self._seeds)
        self._reset_seeds()
        self._reset_options()
        self._lengths[:], self.reset_infos = 0, self._infos()
        return self._turns.observations()

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Any, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        turns = self._turns
        require_episode(turns.running.all())
        rewards, terminated, truncated = turns.step(self._actions)
        self._lengths += 1
        infos, ended = self._infos(), np.flatnonzero(terminated | truncated).tolist()
        for index in ended:
            info = infos[index]
            info.update(turns.summary(index), terminal_observation=turns.observation(index))
            info["TimeLimit.truncated"] = False
            info["episode"] = {"r": float(info["returns"].sum()), "l": int(self._lengths[index])}  # as Monitor's
        if ended:
            turns.restart(ended)
            for index in ended:
                self._lengths[index], self.reset_infos[index] = 0, turns.info(index)
        return turns.observations(), rewards.astype(np.float32), terminated | truncated, infos

    def action_masks(self) -> np.ndarray:
        """The allowed choices, a row for each episode."""
        return self._turns.masks().astype(np.bool_)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name == "action_masks":
            return list(self.action_masks()[list(self._get_indices(indices))])
        if method_name == "render":
            return [self._turns.render(index) for index in self._get_indices(indices)]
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

    def close(self) -> None:
        self._turns.close()

    def _infos(self) -> list[dict[str, Any]]:
        columns = self._turns.infos()
        return split({name: column if column.ndim > 1 else column.tolist() for name, column in columns.items()})


sb3_env = DispatchVecEnv
