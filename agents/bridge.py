"""Our policies as Flatland's `RailEnvPolicy`."""

import operator
from typing import Any

import numpy as np
from flatland.envs.rail_env import RailEnv
from flatland.envs.rail_env_action import RailEnvActions
from flatland.envs.rail_env_policy import RailEnvPolicy

from flatgym.agents.policy import Policy
from flatgym.core.errors import FlatgymError
from flatgym.core.jit import NONE
from flatgym.engines.mirror import Mirror
from flatgym.engines.world import new_world
from flatgym.rail.network import DO_NOTHING, STOP_MOVING
from flatgym.scenarios.io.railenv import public_instance

_ACTIONS = [RailEnvActions.from_value(value) for value in range(5)]


class FlatlandPolicy(RailEnvPolicy):
    """A flatgym policy whose observation is the RailEnv itself, as `FullEnvObservation` gives it.

    It may be called first at any step of an episode. It plans anew when the RailEnv was reset, loaded or cloned into,
    when it has missed a step, and when a train has moved in a way that it was not told to.
    """

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self._contents: list[Any] = []
        self._settings: tuple[int, int | None] = 0, None

    @property
    def note(self) -> str:
        """What the policy says of the present episode, such as that a solver fell back to `pp`."""
        return self.policy.note

    def act_many(self, handles: list[int], observations: Any, **kwargs: Any) -> dict[int, RailEnvActions]:
        env = next(iter(observations.values() if isinstance(observations, dict) else observations))
        if not isinstance(env, RailEnv):
            raise FlatgymError(f"the observation must be the RailEnv (FullEnvObservation), not {type(env).__name__}")
        if not self._is_followed(env):
            self._start(env)
        elif env._elapsed_steps != self._world.clock["time"][0]:
            self._step(env)
        return {handle: _ACTIONS[self._actions[handle]] for handle in handles}

    def act(self, observation: Any, **kwargs: Any) -> RailEnvActions:
        raise FlatgymError("this policy dispatches all trains together; call act_many")

    def _is_followed(self, env: RailEnv) -> bool:
        """Whether this is the episode of the last call, at the same step or the next.

        A reset, a load and `clone_from` all give a RailEnv new trains.
        """
        contents = _contents(env)
        is_same = len(contents) == len(self._contents) and all(map(operator.is_, contents, self._contents))
        if not is_same or (env.num_resets, env._max_episode_steps) != self._settings:
            return False
        return env._elapsed_steps - self._world.clock["time"][0] in (0, 1)

    def _start(self, env: RailEnv) -> None:
        self._contents = []  # until the policy has accepted the episode
        instance = public_instance(env)
        self._world = new_world(instance)
        self._mirror = Mirror(instance.network, self._world)
        self._mirror.read(env)
        self.policy.start(self._world)
        self._actions = self.policy.act().tolist()
        self._contents, self._settings = _contents(env), (env.num_resets, env._max_episode_steps)

    def _step(self, env: RailEnv) -> None:
        """If a train has moved in a way that it was not told to, the policy takes over anew."""
        world = self._world
        before = world.trains["node"].copy()
        self._mirror.read(env)
        for train in np.flatnonzero((world.trains["node"] != before) & (world.trains["node"] != NONE)).tolist():
            action = self._actions[train]
            if before[train] == NONE:
                is_as_told = action != DO_NOTHING
            else:
                is_as_told = world.nodes["moves"][before[train], action] == world.trains["node"][train]
            if action == STOP_MOVING or not is_as_told:
                self.policy.start(world)
                break
        self._actions = self.policy.act().tolist()


def _contents(env: RailEnv) -> list[Any]:
    return [env, env.rail, env.rewards, *env.agents]
