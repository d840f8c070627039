"""The five solvers behind one interface: checked options in, a plan and what is known of it out."""

import importlib
import inspect
import time
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any, NamedTuple

from flatgym.agents.baselines.optimal.budget import Budget, OverBudget
from flatgym.agents.baselines.optimal.cbs import TIE_BREAKS
from flatgym.agents.baselines.optimal.independence import SEARCHES
from flatgym.agents.baselines.optimal.problem import OBJECTIVES, Found, Problem, new_depot
from flatgym.agents.baselines.optimal.single import Closures, quickest_route
from flatgym.agents.baselines.planners.plan import Plan, Route, Status
from flatgym.core.checks import is_whole, require_flag
from flatgym.core.errors import FlatgymError, pick, require
from flatgym.engines.world import MOVING, World, has_gradual_speed
from flatgym.masks.registry import require_instant_braking

# A module and a function in it. They load on first use, so that only `milp` imports HiGHS.
SOLVERS = {
    "cbs": ("cbs", "cbs"),
    "cbs-corridor": ("corridor", "cbs_corridor"),
    "od-id": ("independence", "od_id"),
    "anytime": ("independence", "anytime"),
    "milp": ("milp", "milp"),
}


class Result(NamedTuple):
    plan: Plan  # its status is optimal, feasible or missing
    cost: int | None
    lower_bound: int | None  # no plan for the same trains costs less; None with no plan
    expanded: int  # nodes of the constraint tree, of the joint searches, or of HiGHS's tree
    note: str  # why the plan is missing or not proved optimal, and which trains it leaves out


class Solver:
    """Plans a whole episode before it begins, for the least `objective`: "sum" of arrival times, or "makespan".

    `time_limit` is in seconds. The other options are `tie_break` (cbs and cbs-corridor), `prune` (cbs-corridor),
    `search` (od-id) and `max_group` (anytime).
    """

    def __init__(self, name: str, objective: str = "sum", time_limit: float = 10.0, **options: Any) -> None:
        module, function = pick(SOLVERS, name, "solver")
        self._search: Callable[..., Iterator[Found]]
        self._search = getattr(importlib.import_module(f"flatgym.agents.baselines.optimal.{module}"), function)
        pick(OBJECTIVES, objective, "objective")
        is_number = isinstance(time_limit, Real) and not isinstance(time_limit, bool)
        require(is_number and time_limit > 0, "time_limit", time_limit, "a number of seconds above 0")
        known = ["objective", "time_limit", *list(inspect.signature(self._search).parameters)[1:]]
        for option, value in options.items():
            if option not in known:
                raise FlatgymError(f"{name} has no option {option!r}; its options: {', '.join(known)}")
            _check_option(option, value)
        self.name, self.objective, self.time_limit, self.options = name, objective, float(time_limit), options

    def solve(self, world: World, clock: Callable[[], float] = time.perf_counter) -> Result:
        """`clock` measures the time limit. With `time.process_time`, other work on the machine does not count."""
        require_instant_braking(world)
        budget = Budget(self.time_limit, clock)
        if obstacle := _obstacle(world):
            return Result(Plan.missing(len(world.trains)), None, None, 0, f"it cannot plan for {obstacle}")
        best, bound = None, 0
        try:
            problem, trains = _read_problem(world, self.objective, budget)
            for found in self._search(problem, **self.options) if trains else [Found([], 0)]:
                bound = max(bound, found.lower_bound)
                if best is None or problem.cost(found.routes) < problem.cost(best):
                    best = found.routes
                if problem.cost(best) == bound:
                    break
            reason = "it found no plan that brings all trains home by the step limit" if best is None else ""
        except OverBudget as limit:
            reason = str(limit)
        if best is None:
            return Result(Plan.missing(len(world.trains)), None, None, budget.expanded, reason)

        routes: list[Route | None] = [None] * len(world.trains)
        for train, route in zip(trains, best, strict=True):
            routes[train] = Route(tuple(stage.node for stage in route.stages), tuple(route.first))
        notes = [reason] if reason else []
        if len(trains) < len(routes):
            notes.append(f"{len(routes) - len(trains)} of the trains cannot arrive even alone, and stay off the map")
        cost = problem.cost(best)
        plan = Plan(tuple(routes), Status.OPTIMAL if cost == bound else Status.FEASIBLE)
        return Result(plan, cost, bound, budget.expanded, "; ".join(notes))


def _check_option(option: str, value: Any) -> None:
    if option == "prune":
        require_flag(option, value)
    elif option == "max_group":
        require(value is None or (is_whole(value) and value >= 1), option, value, "a whole number from 1")
    else:
        pick(TIE_BREAKS if option == "tie_break" else SEARCHES, value, option)


def _obstacle(world: World) -> str:
    """What the stage graphs would get wrong, if anything."""
    if (world.trains["state"] >= MOVING).any():
        return "trains that have already departed"
    if has_gradual_speed(world):
        return "gradual acceleration"
    if (world.trains["speed"] != world.services["top_speed"]).any():
        return "trains that start below their top speed"
    return ""


def _read_problem(world: World, objective: str, budget: Budget) -> tuple[Problem, list[int]]:
    """The problem for the trains that could arrive by the step limit if they were alone, and which those are."""
    limit = int(world.clock["limit"][0])
    trains, depots, alone = [], [], []
    for train in range(len(world.trains)):
        depot = new_depot(world, train, budget)
        if route := quickest_route(depot, Closures(), limit, budget):
            trains.append(train)
            depots.append(depot)
            alone.append(route)
    last_window = int(world.legs["earliest_departure"].max())
    return Problem(depots, alone, limit, last_window, OBJECTIVES[objective], budget), trains
