"""`flatgym.rllib_env`: the parallel environment as RLlib's MultiAgentEnv."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from flatgym.wrappers.common.inputs import require_episode
from flatgym.wrappers.pettingzoo.parallel import ChoicesEnv

try:
    from ray.rllib.env.multi_agent_env import MultiAgentEnv
except ImportError as error:
    raise ImportError("flatgym.rllib_env needs RLlib; install flatgym with its 'ray' extra") from error

ByAgent = dict[Any, Any]  # RLlib's agents may be anything hashable


class RLlibEnv(MultiAgentEnv):
    """An RLlib `MultiAgentEnv` in which each train is an agent, and only deciding trains are observed and asked.

    A train is paid at its next decision or at its end. RLlib counts rewards only for an agent that has acted, so a
    train that ends without any decision is asked once, with a mask of one action, and is paid in the step after.

    The step limit terminates a train, and nothing is ever truncated: trains are paid in full at the limit, and RLlib
    would bootstrap past a truncation. `arrived` in the last info tells the two endings apart.

    Unless `plain_box` is set, an observation has the keys of RLlib's action-masking module: `observations` and
    `action_mask`.

    Args:
        config: The arguments of `flatgym.parallel_env`, as a dict.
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
        self._owed: dict[str, float] = {}  # to each train whose end has not been reported
        self._asked: set[str] = set()  # those of them that RLlib knows of
        self._ended: ByAgent = {}  # those of them that have ended, with their last observation and info

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[ByAgent, ByAgent]:
        """Begins an episode. `seed` and `options` are those of `parallel_env`."""
        observations, infos = self.env.reset(seed=seed, options=options)
        self.agents = list(self.env.agents)
        # RLlib needs someone to ask, even in an episode without a single decision.
        asked = [agent for agent in self.env.agents if infos[agent]["deciding"]] or self.env.agents[:1]
        self._owed, self._asked, self._ended = dict.fromkeys(self.env.agents, 0.0), set(asked), {}
        return {agent: _renamed(observations[agent]) for agent in asked}, {agent: infos[agent] for agent in asked}

    def step(self, action_dict: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:  # type: ignore[override]
        """Takes the asked trains' choices, and reports the trains that must choose next or have ended."""
        require_episode(self._owed)
        self.agents = list(self._owed)
        reports = self._play(action_dict) if self.env.agents else {}
        leaving = [agent for agent in self._ended if agent in self._asked]
        if len(leaving) == len(self._asked) < len(self._owed):
            leaving.pop()  # RLlib ends an episode as soon as all the agents that it knows of have ended
        reports |= {agent: last for agent, last in self._ended.items() if agent not in self._asked}
        reports |= {agent: self._ended.pop(agent) for agent in leaving}

        rewards = dict.fromkeys(reports, 0.0)
        for agent in self._asked & reports.keys():  # RLlib drops a reward that comes with a first observation
            rewards[agent], self._owed[agent] = self._owed[agent], 0.0
        self._asked |= reports.keys()
        for agent in leaving:
            self._asked.remove(agent)
            del self._owed[agent]
        return (
            {agent: _renamed(observation) for agent, (observation, _) in reports.items()},
            rewards,
            {**{agent: agent not in self._owed for agent in reports}, "__all__": not self._owed},
            dict.fromkeys([*reports, "__all__"], False),
            {agent: info for agent, (_, info) in reports.items()},
        )

    def _play(self, actions: ByAgent) -> ByAgent:
        """One step of the railway. Returns the observation and info of each deciding train."""
        observations, rewards, terminations, truncations, infos = self.env.step(actions)
        for agent, reward in rewards.items():
            self._owed[agent] += reward
            if terminations[agent] or truncations[agent]:
                self._ended[agent] = observations[agent], infos[agent]
        return {agent: (observations[agent], info) for agent, info in infos.items() if info["deciding"]}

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
