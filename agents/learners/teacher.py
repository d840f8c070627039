"""A planner's decisions, for a warm start."""

from weakref import WeakKeyDictionary

import numpy as np

from flatgym.agents.planners.plan import Plan
from flatgym.agents.registry import new_policy
from flatgym.batch import Batch
from flatgym.dispatch.decisions import PATIENCE, quickest_choice
from flatgym.game import Game
from flatgym.jit import NONE
from flatgym.rail.network import LEFT, RIGHT, STOP


class Teacher:
    """Departs and turns as the planner's first plan says, where the mask allows. Otherwise it takes the quickest."""

    def __init__(self, planner: str) -> None:
        self.planner = planner
        self._plans: WeakKeyDictionary[Game, Plan] = WeakKeyDictionary()

    def choices(self, batch: Batch) -> np.ndarray:
        return np.array([self._choice(batch.games[index], train) for index, train in enumerate(batch.turns["train"])])

    def _choice(self, game: Game, train: int) -> int:
        quickest = quickest_choice(game.desk)
        if self.planner == "always-go":
            return quickest
        if game not in self._plans:
            self._plans[game] = new_policy(self.planner).plan(game.world)  # type: ignore[attr-defined]
        route, node = self._plans[game].routes[train], game.world.trains["node"][train]
        if node == NONE:
            return quickest if route and route.times[0] <= game.world.clock["time"][0] + PATIENCE else STOP
        if route and node in route.nodes[:-1]:
            beyond = route.nodes[route.nodes.index(node) + 1]
            side = RIGHT if game.world.nodes["exits"][node, RIGHT] == beyond else LEFT
            if game.desk.duties["mask"][train, side]:
                return side
        return quickest
