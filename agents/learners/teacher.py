"""A rule's or a planner's decisions, for a warm start."""

from weakref import WeakKeyDictionary

import numpy as np

from flatgym.agents.baselines.planners.plan import Plan
from flatgym.agents.baselines.rules import uncontested_choice
from flatgym.agents.registry import new_policy
from flatgym.core.jit import NONE
from flatgym.episode.batch import EpisodeBatch
from flatgym.episode.decisions import PATIENCE, quickest_choice
from flatgym.episode.episode import Episode
from flatgym.rail.network import LEFT, RIGHT, STOP


class Teacher:
    """Departs and turns as the planner's first plan says, where the mask allows. Otherwise it takes the quickest."""

    def __init__(self, planner: str) -> None:
        self.planner = planner
        self._plans: WeakKeyDictionary[Episode, Plan] = WeakKeyDictionary()

    def choices(self, batch: EpisodeBatch) -> np.ndarray:
        return np.array(
            [self._choice(batch.episodes[index], train) for index, train in enumerate(batch.turns["train"])]
        )

    def _choice(self, episode: Episode, train: int) -> int:
        quickest = quickest_choice(episode.dispatch)
        if self.planner == "always-go":
            return quickest
        if self.planner == "uncontested":
            return uncontested_choice(episode.arrays, int(train))
        if episode not in self._plans:
            self._plans[episode] = new_policy(self.planner).plan(episode.world)  # type: ignore[attr-defined]
        route, node = self._plans[episode].routes[train], episode.world.trains["node"][train]
        if node == NONE:
            return quickest if route and route.times[0] <= episode.world.clock["time"][0] + PATIENCE else STOP
        if route and node in route.nodes[:-1]:
            beyond = route.nodes[route.nodes.index(node) + 1]
            side = RIGHT if episode.world.nodes["exits"][node, RIGHT] == beyond else LEFT
            if episode.dispatch.statuses["mask"][train, side]:
                return side
        return quickest
