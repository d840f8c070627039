"""What every solver here solves: Flatland's movement rules, as one graph of stages for each train.

A train holds one resource from the step in which it enters it until the step before it enters the next, and its target
for the one step in which it arrives. No two trains hold a resource in the same step, and no two swap resources. So a
train may follow another into the cell that it leaves, and a ring of trains may turn. All must arrive by the step limit.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

from flatgym.agents.baselines.optimal.budget import Budget
from flatgym.core.jit import NONE, UNREACHABLE
from flatgym.engines.world import World, call_at, cells_left, earliest_move

Objective = Callable[[Iterable[int]], int]  # a plan's cost, from its arrival times
OBJECTIVES: dict[str, Objective] = {"sum": sum, "makespan": lambda arrivals: max(arrivals, default=0)}

_STAGE_BYTES = 500


class Stage:
    """A train in a node, with all that decides how it can go on: the stops served, and the distance carried over."""

    def __init__(self, graph: "StageGraph", node: int, leg: int, progress: int) -> None:
        world, service = graph.world, graph.service
        self.graph, self.node = graph, node
        self.resource = int(world.nodes["resource"][node])
        cells = int(cells_left(world, leg, node))
        self.leg, leave_at = call_at(world, service, leg, node) if leg < graph.last_leg else (leg, 0)
        self.leave_at = int(leave_at)  # the earliest step in which a stop lets it go on
        self.is_target = cells == 0
        crossing = graph.steps(1, progress)
        self.stay = 1 if self.is_target else crossing + (self.leg != leg)  # a halt takes a step
        self.carry = progress + crossing * graph.speed - graph.cell_length
        self.beyond = -1 if self.is_target else graph.steps(cells - 1, self.carry)  # from the next cell to the target
        self.earliest_end = int(world.legs["earliest_end"][self.leg])

    @cached_property
    def onward(self) -> tuple["Stage", ...]:
        """The next stages from which the target can still be reached."""
        exits = () if self.is_target else self.graph.world.nodes["exits"][self.node].tolist()
        return self.graph.stages(exits, self.leg, self.carry)

    def ready(self, entered: int) -> int:
        """The first step in which a train that entered then can be out again."""
        return max(entered + self.stay, self.leave_at)

    def arrival(self, ready: int) -> int:
        """A lower bound on the arrival of a train that moves on in this step. It is exact with no stops to come."""
        return max(ready + self.beyond, self.earliest_end)


class Depot(Stage):
    """Off the map, where a train holds nothing and may wait for as long as it likes."""

    def __init__(self, graph: "StageGraph", departure: int) -> None:
        start, leg = int(graph.service["start"]), int(graph.service["first_leg"])
        self.node = self.resource = NONE
        self.stay, self.leave_at, self.is_target = 0, departure, False
        self.onward = graph.stages([start], leg, 0)
        self.beyond = min((stage.stay + stage.beyond for stage in self.onward), default=UNREACHABLE)
        self.earliest_end = int(graph.world.legs["earliest_end"][leg])


class StageGraph:
    """One train's stages, made as searches reach them."""

    def __init__(self, world: World, train: int, budget: Budget) -> None:
        self.world, self.service, self.budget = world, world.services[train], budget
        self.speed, self.cell_length = int(self.service["top_speed"]), int(self.service["cell_length"])
        self.last_leg = int(self.service["last_leg"])
        self._made: dict[tuple[int, int, int], Stage] = {}

    def steps(self, cells: int, progress: int) -> int:
        return -((progress - cells * self.cell_length) // self.speed)

    def stages(self, nodes: Iterable[int], leg: int, progress: int) -> tuple[Stage, ...]:
        keys = [(node, leg, progress) for node in nodes if cells_left(self.world, leg, node) < UNREACHABLE]
        for key in keys:
            if key not in self._made:
                self._made[key] = Stage(self, *key)
                self.budget.kept += _STAGE_BYTES
        return tuple(self._made[key] for key in keys)


class Step(NamedTuple):
    """The end of a route under construction."""

    stage: Stage
    ready: int
    entered: int
    before: "Step | None"


def first_step(depot: Stage) -> Step:
    return Step(depot, depot.leave_at, 0, None)


class Route:
    """A train's visits, from its start to its target: it holds `stages[i]` from step `first[i]` to `last[i]`."""

    def __init__(self, end: Step) -> None:
        steps = []
        while end.before is not None:
            steps.append(end)
            end = end.before
        self.stages = [step.stage for step in reversed(steps)]
        self.first = [step.entered for step in reversed(steps)]
        self.arrival = self.first[-1]
        self.last = [time - 1 for time in self.first[1:]] + [self.arrival]
        self.visits: dict[int, list[int]] = {}  # by resource
        for visit, stage in enumerate(self.stages):
            self.visits.setdefault(stage.resource, []).append(visit)

    def resource(self, visit: int) -> int:
        """NONE before the start and after the target."""
        return self.stages[visit].resource if 0 <= visit < len(self.stages) else NONE


class Problem(NamedTuple):
    """Solvers number the trains by their place in `depots`."""

    depots: Sequence[Stage]
    alone: Sequence[Route]  # each train's quickest route, with no others about
    limit: int
    last_window: int  # after this step, no stop holds a train back
    objective: Objective
    budget: Budget

    def cost(self, routes: Iterable[Route]) -> int:
        return self.objective(route.arrival for route in routes)

    @property
    def is_sum(self) -> bool:
        return self.objective is sum


class Found(NamedTuple):
    """A conflict-free plan. A solver yields ever better ones, and ends early by `OverBudget`."""

    routes: Sequence[Route]
    lower_bound: int  # no plan costs less


def new_depot(world: World, train: int, budget: Budget) -> Depot:
    return Depot(StageGraph(world, train, budget), int(earliest_move(world, train)))
