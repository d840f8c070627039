"""What the wrappers have in common."""

from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv
from pettingzoo.utils.wrappers import BaseParallelWrapper

from flatgym.core.errors import FlatgymError
from flatgym.core.jit import NONE
from flatgym.scenarios.copying import Copyable
from flatgym.wrappers.pettingzoo.base import Infos, TrainsEnv
from flatgym.wrappers.pettingzoo.five_actions import FiveActionEnv

Start = tuple[dict[str, Any], Infos]


class Layer(Copyable, BaseParallelWrapper):
    def __init__(self, env: ParallelEnv, needs: type[TrainsEnv] = FiveActionEnv) -> None:
        base: Any = getattr(env, "unwrapped", env)
        if not isinstance(base, needs) or not isinstance(env, ParallelEnv):
            raise FlatgymError(f"{type(self).__name__} wraps a FiveActionEnv, not a {type(base).__name__}")
        super().__init__(env)
        self._base: FiveActionEnv = env.unwrapped

    def _inner_parts(self) -> dict[str, spaces.Space]:
        return dict(self.env.observation_space(self.possible_agents[0]))

    def _note_actions(self, infos: Infos, given: np.ndarray, done: np.ndarray) -> None:
        for agent, info in infos.items():
            train = self._base.handles[agent]
            info["action"], info["overridden"] = int(done[train]), given[train] not in (NONE, done[train])
