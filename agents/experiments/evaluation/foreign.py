"""Flatland's `RailEnvPolicy` as one of ours: the reverse of `flatgym.agents.bridge`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from flatgym.agents.policy import Policy
from flatgym.core.errors import require
from flatgym.engines.world import World
from flatgym.rail.network import DO_NOTHING


class ForeignPolicy(Policy):
    """Each train's observation is the RailEnv itself, unless there is an `observer`, a Flatland ObservationBuilder."""

    def __init__(self, policy: Any, rail_env: Any, observer: Any = None) -> None:
        self.policy, self.rail_env, self.observer = policy, rail_env, observer

    def start(self, world: World) -> None:
        if self.observer is not None:
            self.observer.reset(self.rail_env)

    def act(self) -> np.ndarray:
        handles = list(self.rail_env.get_agent_handles())
        seen = dict.fromkeys(handles, self.rail_env) if self.observer is None else self.observer.get_many(handles)
        actions = self.policy.act_many(handles, [seen[handle] for handle in handles])
        require(
            isinstance(actions, Mapping), "act_many's answer", type(actions).__name__, "a dict of actions by handle"
        )
        self.note = str(getattr(self.policy, "note", ""))
        chosen = [actions.get(handle, DO_NOTHING) for handle in handles]
        return np.array([getattr(action, "value", action) for action in chosen]).reshape(-1)
