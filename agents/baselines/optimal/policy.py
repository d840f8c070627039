"""An optimal solver as a policy."""

from typing import Any

import numpy as np

from flatgym.agents.baselines.optimal.solver import Result, Solver
from flatgym.agents.baselines.planners.execution import Execution
from flatgym.agents.baselines.planners.plan import Status
from flatgym.agents.baselines.planners.policies import Prioritized
from flatgym.agents.policy import Policy
from flatgym.engines.world import World


class Optimal(Policy):
    """Plans once, and then keeps each cell's order of visits. With no plan, it falls back to `pp`.

    The options are those of `Solver`. `result` is the solver's for the last episode.
    """

    result: Result

    def __init__(self, solver: str, **options: Any) -> None:
        self.solver = Solver(solver, **options)
        self._runner: Execution | Policy

    def start(self, world: World) -> None:
        self.result = self.solver.solve(world)
        if self.result.plan.status == Status.MISSING:
            self._runner = Prioritized()
            self._runner.start(world)
            verdict = "no plan, fell back to pp"
        else:
            self._runner = Execution(world, self.result.plan)
            verdict = f"{self.result.plan.status} plan"
        self.note = f"{verdict}: {self.result.note}" if self.result.note else verdict

    def act(self) -> np.ndarray:
        return self._runner.act()
