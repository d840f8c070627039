"""`flatgym.env`: the parallel environment in PettingZoo's turn-taking form."""

from typing import Any

from pettingzoo.utils.conversions import parallel_to_aec_wrapper

from flatgym.core.errors import require
from flatgym.wrappers.common.inputs import CHOICES, DEFAULT_SCENARIO, checked_action, require_episode
from flatgym.wrappers.pettingzoo.parallel import ChoicesEnv


class ChoicesAECEnv(parallel_to_aec_wrapper):
    """Every train acts in turn, and the railway moves on after the last. It takes the arguments of `parallel_env`."""

    def __init__(self, scenario: Any = DEFAULT_SCENARIO, **settings: Any) -> None:
        super().__init__(ChoicesEnv(scenario, **settings))
        self.agents: list[str] = []

    def step(self, action: Any) -> None:
        require_episode(self.agents)
        agent = self.agent_selection
        if self.terminations[agent] or self.truncations[agent]:
            require(action is None, f"the action of {agent}, whose episode has ended,", action, "None")
        else:  # checked now, as the parallel environment would see it only after the last train's turn
            action = checked_action(action, CHOICES, agent)
        super().step(action)


env = ChoicesAECEnv
