"""Conflict-based search: plan each train alone, and settle the first conflict both ways, cheapest plan first.

Guarantee: optimal and complete. Every conflict-free plan keeps one of the two constraints that a conflict is split
into. The tree grows exponentially with the delay that trains cause each other.

Sharon, Stern, Felner and Sturtevant, "Conflict-based search for optimal multi-agent pathfinding", as adapted by Wälter,
"Existing and novel Approaches to the Vehicle Rescheduling Problem", 5.4.2, with the tie-breaks of 7.3.2.
"""

import heapq
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import NamedTuple

from flatgym.agents.baselines.optimal.conflicts import Conflict, after_rerouting, all_conflicts
from flatgym.agents.baselines.optimal.problem import Found, Problem, Route
from flatgym.agents.baselines.optimal.single import Closure, Closures, quickest_route

# Among nodes of equal cost: the sign that orders them by their number of conflicts, and then by their age.
TIE_BREAKS = {
    "A": (-1, 1),  # most conflicts, oldest
    "B": (-1, -1),  # most conflicts, newest
    "C": (1, 1),  # fewest conflicts, oldest
    "D": (1, -1),  # fewest conflicts, newest
}

Branch = dict[int, tuple[Closure, ...]]  # the constraints that a child adds, by train
Splitter = Callable[[Sequence[Route], Conflict], list[Branch]]


class _Node(NamedTuple):
    routes: Sequence[Route]
    constraints: Sequence[tuple[Closure, ...]]
    conflicts: list[Conflict]


def cbs(problem: Problem, tie_break: str = "D") -> Iterator[Found]:
    routes = search_tree(problem, _split, tie_break)
    if routes is not None:
        yield Found(routes, problem.cost(routes))


def search_tree(problem: Problem, split: Splitter, tie_break: str) -> Sequence[Route] | None:
    """The cheapest conflict-free node of the tree that `split` spans."""
    budget, serial = problem.budget, count()
    by_conflicts, by_age = TIE_BREAKS[tie_break]
    frontier: list[tuple[int, bool, int, int, _Node]] = []

    def push(node: _Node) -> None:
        conflicts = len(node.conflicts)
        rank = problem.cost(node.routes), conflicts > 0, by_conflicts * conflicts, by_age * next(serial)
        heapq.heappush(frontier, (*rank, node))

    push(_Node(problem.alone, [()] * len(problem.alone), all_conflicts(problem.alone, budget)))
    while frontier:
        node = heapq.heappop(frontier)[-1]
        budget.expanded += 1
        if not node.conflicts:
            return node.routes
        for branch in split(node.routes, min(node.conflicts)):
            if child := _child(problem, node, branch):
                push(child)
    return None


def _child(problem: Problem, parent: _Node, branch: Branch) -> _Node | None:
    routes, constraints, conflicts = list(parent.routes), list(parent.constraints), parent.conflicts
    for train, added in branch.items():
        constraints[train] += added
        route = quickest_route(problem.depots[train], Closures(constraints[train]), problem.limit, problem.budget)
        if route is None:
            return None
        routes[train] = route
        conflicts = after_rerouting(conflicts, routes, train, problem.budget)
        references = 2 * len(routes) + len(conflicts) + len(constraints[train])
        problem.budget.kept += 1000 + 200 * len(route.stages) + 8 * references
    return _Node(routes, constraints, conflicts)


def _split(routes: Sequence[Route], conflict: Conflict) -> list[Branch]:
    def keep_out(side: Conflict) -> Branch:
        route = routes[side.train]
        if side.is_swap:
            closure = Closure(route.resource(side.visit), side.time, side.time, source=route.resource(side.visit - 1))
        else:
            # Any shared step would do. The last spares a level of the tree for each step that slow trains share.
            time = min(route.last[side.visit], routes[side.other].last[side.other_visit])
            closure = Closure(route.resource(side.visit), time, time)
        return {side.train: (closure,)}

    return [keep_out(conflict), keep_out(conflict.mirrored())]
