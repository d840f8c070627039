"""Independence detection, and the anytime algorithm that is built on it.

Each train starts as a group of its own. When two groups collide, one looks for another way that costs no more. If
neither has one, they are merged and planned jointly. So the effort is exponential only in the largest group.

The anytime algorithm caps the groups' size. Groups too large to merge give way to all the others, whatever that costs.
A cap of 1 finds a plan quickly, and each round raises the cap and reuses the optima of the groups solved so far.

Guarantee: `od_id` is optimal and complete. So is `anytime` given the time, and it keeps its best plan when cut short.

Standley, "Finding optimal solutions to cooperative pathfinding problems", and Standley and Korf, "Complete algorithms
for cooperative pathfinding problems", as adapted by Wälter, "Existing and novel Approaches to the Vehicle Rescheduling
Problem", 5.4.3.3 and 5.5.1.
"""

from collections.abc import Iterator, Sequence

from flatgym.agents.baselines.optimal.conflicts import after_rerouting, all_conflicts
from flatgym.agents.baselines.optimal.joint import joint_search
from flatgym.agents.baselines.optimal.problem import Found, Problem, Route
from flatgym.agents.baselines.optimal.single import Closures, quickest_route

Group = tuple[int, ...]
Optima = dict[Group, Sequence[Route]]  # each group's best routes, with no other trains about

SEARCHES = {"od-id": (True, True), "od": (True, False), "joint": (False, False)}  # decompose, detect independence


def od_id(problem: Problem, search: str = "od-id") -> Iterator[Found]:
    decompose, detect = SEARCHES[search]
    trains = range(len(problem.depots))
    if detect:
        if found := _Round(problem, len(trains), {}).run():
            yield found
    elif routes := joint_search(problem, trains, decompose=decompose):
        yield Found(routes, problem.cost(routes))


def anytime(problem: Problem, max_group: int | None = None) -> Iterator[Found]:
    optima: Optima = {}
    for cap in range(1, (max_group or len(problem.depots)) + 1):
        found = _Round(problem, cap, optima).run()
        if found is None:
            return
        yield found


class _Round:
    """Independence detection with groups of at most `cap` trains, unless the step limit forces larger ones."""

    def __init__(self, problem: Problem, cap: int, optima: Optima) -> None:
        self.problem, self.cap, self.optima = problem, cap, optima
        self.routes = list(problem.alone)
        self.conflicts = all_conflicts(self.routes, problem.budget)
        self.group_of: list[Group] = [(train,) for train in range(len(self.routes))]
        optima.update({(train,): [route] for train, route in enumerate(self.routes)})

    def run(self) -> Found | None:
        """None if no plan exists."""
        met: set[frozenset[Group]] = set()  # a pair that sidestepped twice could do so for ever
        while self.conflicts:
            conflict = min(self.conflicts)
            one, other = self.group_of[conflict.train], self.group_of[conflict.other]
            is_new = frozenset((one, other)) not in met
            met.add(frozenset((one, other)))
            if is_new and (self._sidestep(one, other) or self._sidestep(other, one)):
                continue
            if len(one) + len(other) > self.cap and self._give_way(one, other):
                continue
            if not self._merge(one, other):
                return None
        bound = self.problem.cost(route for group in set(self.group_of) for route in self.optima[group])
        return Found(self.routes, bound)

    def _sidestep(self, group: Group, other: Group) -> bool:
        """Avoid the other group at no cost to the plan. Under makespan, all but the last group have time to spare."""
        ceiling = self.problem.cost([self.routes[train] for train in group] if self.problem.is_sum else self.routes)
        closed = Closures.around([self.routes[train] for train in other], self.problem.budget)
        return self._adopt(group, self._search(group, closed, ceiling))

    def _give_way(self, *groups: Group) -> bool:
        """The group that loses less by it avoids every other train."""
        offers = []
        for group in groups:
            if routes := self._search(group, self._all_but(group), self.problem.limit * len(group)):
                loss = sum(route.arrival for route in routes) - sum(self.routes[train].arrival for train in group)
                offers.append((loss if self.problem.is_sum else self.problem.cost(routes), group, routes))
        return bool(offers) and self._adopt(*min(offers)[1:])

    def _merge(self, one: Group, other: Group) -> bool:
        group = tuple(sorted(one + other))
        if group not in self.optima:
            routes = joint_search(self.problem, group, unwelcome=self._all_but(group))
            if routes is None:
                return False
            self.optima[group] = routes
        for train in group:
            self.group_of[train] = group
        return self._adopt(group, self.optima[group])

    def _search(self, group: Group, closed: Closures, ceiling: int) -> list[Route] | None:
        problem = self.problem
        if len(group) > 1:
            return joint_search(problem, group, closed, self._all_but(group), ceiling)
        route = quickest_route(problem.depots[group[0]], closed, min(ceiling, problem.limit), problem.budget)
        return None if route is None else [route]

    def _all_but(self, group: Group) -> Closures:
        others = (route for train, route in enumerate(self.routes) if train not in group)
        return Closures.around(others, self.problem.budget)

    def _adopt(self, group: Group, routes: Sequence[Route] | None) -> bool:
        if routes is None:
            return False
        for train, route in zip(group, routes, strict=True):
            self.routes[train] = route
            self.conflicts = after_rerouting(self.conflicts, self.routes, train, self.problem.budget)
        return True
