"""`flatgym.rllib_env`: the parallel environment as RLlib's MultiAgentEnv."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from flatgym.wrappers.pettingzoo.parallel import ChoicesEnv

try:
    from ray.rllib.env.multi_agent_env import MultiAgentEnv
except ImportError as error:
    raise ImportError("flatgym.rllib_env needs RLlib: pip install 'flatgym[ray]'") from error

ByAgent = dict[Any, Any]  # RLlib's agents may be anything hashable


class RLlibEnv(MultiAgentEnv):
    """`config` holds the arguments of `flatgym.parallel_env`.

    RLlib lets agents take turns, so only deciding trains are observed and asked, and each is paid at its next decision
    or at its end. A train that never gets a decision is never reported. Unless `plain_box` is set, an observation has
    the keys of RLlib's action-masking module: `observations` and `action_mask`.
    """

    def __init__(self, config: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        self.env = ChoicesEnv(**(config or {}))
        self.metadata, self.render_mode = self.env.metadata, self.env.render_mode
        self.possible_agents, self.agents = list(self.env.possible_agents), list(self.env.possible_agents)
        space = self.env.observation_space(self.env.possible_agents[0])
        if isinstance(space, spaces.Dict):
            parts = {name: part for name, part in space.items() if name != "action_mask"}
            seen = parts["observation"] if list(parts) == ["observation"] else spaces.Dict(parts)
            space = spaces.Dict(observations=seen, action_mask=spaces.Box(0.0, 1.0, (3,), np.float32))
        self.observation_spaces = dict.fromkeys(self.possible_agents, space)
        self.action_spaces = {agent: self.env.action_space(agent) for agent in self.env.possible_agents}
        self._owed: dict[str, float] = {}  # to each train that has been asked and has not ended

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[ByAgent, ByAgent]:
        observations, infos = self.env.reset(seed=seed, options=options)
        self.agents = list(self.env.agents)
        # RLlib needs someone to ask, even in an episode without a single decision.
        asked = [agent for agent in self.env.agents if infos[agent]["deciding"]] or self.env.agents[:1]
        self._owed = dict.fromkeys(asked, 0.0)
        return {agent: _renamed(observations[agent]) for agent in asked}, {agent: infos[agent] for agent in asked}

    def step(self, action_dict: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:  # type: ignore[override]
        observations, rewards, terminations, truncations, infos = self.env.step(action_dict)
        paid = {}
        for agent, reward in rewards.items():
            ends = terminations[agent] or truncations[agent]
            if agent in self._owed:
                self._owed[agent] += reward
            if infos[agent]["deciding"] or (ends and agent in self._owed):
                paid[agent] = self._owed.pop(agent, 0.0)
                if not ends:
                    self._owed[agent] = 0.0
        self.agents = list(rewards)
        over, cut_short = not self.env.agents, any(truncations.values())
        return (
            {agent: _renamed(observations[agent]) for agent in paid},
            paid,
            {**{agent: terminations[agent] for agent in paid}, "__all__": over and not cut_short},
            {**{agent: truncations[agent] for agent in paid}, "__all__": cut_short},
            {agent: infos[agent] for agent in paid},
        )

    def render(self) -> Any:
        return self.env.render()

    def close(self) -> None:
        self.env.close()


def _renamed(observation: Any) -> Any:
    if not isinstance(observation, dict):
        return observation
    parts = dict(observation)
    mask = parts.pop("action_mask").astype(np.float32)
    return {"observations": parts["observation"] if list(parts) == ["observation"] else parts, "action_mask": mask}


rllib_env = RLlibEnv
