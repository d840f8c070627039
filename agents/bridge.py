"""Our policies as Flatland's `RailEnvPolicy`."""

from typing import Any

from flatland.envs.rail_env import RailEnv
from flatland.envs.rail_env_action import RailEnvActions
from flatland.envs.rail_env_policy import RailEnvPolicy

from flatgym.agents.policy import Policy
from flatgym.core.errors import FlatgymError
from flatgym.engines.mirror import Mirror
from flatgym.engines.world import new_world
from flatgym.scenarios.io.railenv import public_instance

_ACTIONS = [RailEnvActions.from_value(value) for value in range(5)]


class FlatlandPolicy(RailEnvPolicy):
    """Its observation is the RailEnv itself, as `FullEnvObservation` gives it. Call it at every step of an episode."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self._episode: tuple[Any, ...] = (None, None)
        self._time = 0
        self._actions: list[RailEnvActions] = []

    @property
    def note(self) -> str:
        """What the policy says of the present episode, such as that a solver fell back to `pp`."""
        return self.policy.note

    def act_many(self, handles: list[int], observations: Any, **kwargs: Any) -> dict[int, RailEnvActions]:
        env = next(iter(observations.values() if isinstance(observations, dict) else observations))
        if not isinstance(env, RailEnv):
            raise FlatgymError(f"the observation must be the RailEnv (FullEnvObservation), not {type(env).__name__}")
        if self._episode != (env, env.num_resets) or env._elapsed_steps < self._time:
            self._start(env)
        if env._elapsed_steps != self._time or not self._actions:
            self._time = env._elapsed_steps
            self._mirror.read(env)
            self._actions = [_ACTIONS[action] for action in self.policy.act().tolist()]
        return {handle: self._actions[handle] for handle in handles}

    def act(self, observation: Any, **kwargs: Any) -> RailEnvActions:
        raise FlatgymError("this policy dispatches all trains together; call act_many")

    def _start(self, env: RailEnv) -> None:
        if any(agent.state.is_on_map_state() for agent in env.agents):
            raise FlatgymError("this policy must dispatch an episode from its start, but trains are on the map")
        instance = public_instance(env)
        world = new_world(instance)
        self._mirror = Mirror(instance.network, world)
        self._mirror.read(env)
        self.policy.start(world)
        self._episode, self._time, self._actions = (env, env.num_resets), env._elapsed_steps, []
