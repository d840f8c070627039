"""`flatgym.env`: the parallel environment in PettingZoo's turn-taking form."""

from collections.abc import Mapping
from typing import Any, Never

from pettingzoo.utils.conversions import parallel_to_aec_wrapper

from flatgym.core.errors import require
from flatgym.rewards.terms import Reward, RewardFunction
from flatgym.wrappers.common.inputs import CHOICES, DEFAULT_SCENARIO, checked_action, require_episode
from flatgym.wrappers.pettingzoo.parallel import ChoicesEnv


class ChoicesAECEnv(parallel_to_aec_wrapper):
    """A PettingZoo `AECEnv`: every train acts in turn, and the railway moves on after the last.

    Its arguments, actions, observations, rewards and infos are those of `flatgym.parallel_env`. A train that has ended
    gets one more turn, to see its last reward, and must then be given None.
    """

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
        fixed_agents: bool = False,
        observe: str = "all",
        render_mode: str | None = None,
        **unknown: Never,
    ) -> None:
        parallel = ChoicesEnv(
            scenario,
            observation=observation,
            observation_options=observation_options,
            mask=mask,
            reward=reward,
            scoring=scoring,
            engine=engine,
            plain_box=plain_box,
            fixed_agents=fixed_agents,
            observe=observe,
            render_mode=render_mode,
            **unknown,
        )
        super().__init__(parallel)
        self.agents: list[str] = []

    def observe(self, agent: str) -> Any:
        """The agent's present observation."""
        require_episode(hasattr(self, "agent_selection"))
        require(agent in self._observations, "the agent", agent, "one of `agents` (or give fixed_agents=True)")
        return super().observe(agent)

    def last(self, observe: bool = True) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """The observation, reward, termination, truncation and info of the train whose turn it is."""
        require_episode(self.agents)
        return super().last(observe)

    def agent_iter(self, max_iter: int = 2**63) -> Any:
        """Yields the train whose turn it is, until the episode is over."""
        require_episode(hasattr(self, "agent_selection"))
        return super().agent_iter(max_iter)

    def step(self, action: Any) -> None:
        """Takes the choice of the train whose turn it is."""
        require_episode(self.agents)
        agent = self.agent_selection
        if self.terminations[agent] or self.truncations[agent]:
            require(action is None, f"the action of {agent}, whose episode has ended,", action, "None")
        else:  # checked now, as the parallel environment would see it only after the last train's turn
            action = checked_action(action, CHOICES, agent)
        super().step(action)


env = ChoicesAECEnv
