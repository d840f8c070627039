"""One train's quickest route around closed cells, by A* over the intervals in which each cell is open."""

import heapq
from collections.abc import Iterable, Iterator
from itertools import count
from typing import NamedTuple

from flatgym.agents.baselines.optimal.budget import Budget
from flatgym.agents.baselines.optimal.problem import Route, Stage, Step, first_step
from flatgym.core.jit import NONE, UNREACHABLE

_STATE_BYTES = 450


class Closure(NamedTuple):
    """A resource that a train may not hold from step `first` to `last`, or only not enter from `source` in `first`."""

    resource: int
    first: int
    last: int
    source: int = NONE


class Closures:
    def __init__(self, closures: Iterable[Closure] = ()) -> None:
        self.spans: dict[int, list[tuple[int, int]]] = {}
        self.moves: set[tuple[int, int, int]] = set()
        self.end = 0  # all is open after this step
        for resource, first, last, source in closures:
            self.end = max(self.end, last)
            if source == NONE:
                self.spans.setdefault(resource, []).append((first, last))
            else:
                self.moves.add((source, resource, first))

    @classmethod
    def around(cls, routes: Iterable[Route], budget: Budget) -> "Closures":
        """What keeps a train clear of these routes."""

        def closures() -> Iterator[Closure]:
            for route in routes:
                budget.check()
                for visit, (stage, first) in enumerate(zip(route.stages, route.first, strict=True)):
                    yield Closure(stage.resource, first, route.last[visit])
                    if visit:
                        yield Closure(route.resource(visit - 1), first, first, source=stage.resource)

        return cls(closures())

    def breaches(self, source: int, resource: int, first: int, last: int) -> int:
        """How many closures a train breaks by coming from `source` to hold a resource for these steps."""
        spans = self.spans.get(resource, ())
        return sum(start <= last and first <= end for start, end in spans) + ((source, resource, first) in self.moves)

    def openings(self, resource: int) -> Iterator[tuple[int, int]]:
        opens = 0
        for first, last in sorted(self.spans.get(resource, ())):
            if opens < first:
                yield opens, first - 1
            opens = max(opens, last + 1)
        yield opens, UNREACHABLE


def quickest_route(depot: Stage, closures: Closures, limit: int, budget: Budget) -> Route | None:
    """None if no route arrives by the limit."""
    serial = count()
    frontier = [(0, 0, next(serial), UNREACHABLE, first_step(depot))]
    earliest: dict[tuple[Stage, int], int] = {}  # the best entry into each stage and opening
    while frontier:
        budget.check(_STATE_BYTES * (len(earliest) + len(frontier)))
        *_, must_leave, step = heapq.heappop(frontier)
        if step.stage.is_target:
            return Route(step)
        for stage in step.stage.onward:
            for opens, closes in closures.openings(stage.resource):
                entered = max(step.ready, opens)
                while (step.stage.resource, stage.resource, entered) in closures.moves:
                    entered += 1
                ready = stage.ready(entered)
                arrival = stage.arrival(ready)
                if entered > must_leave or arrival > limit:
                    break
                if ready <= closes + 1 and entered < earliest.get((stage, opens), UNREACHABLE):
                    earliest[stage, opens] = entered
                    onward = Step(stage, ready, entered, step)
                    heapq.heappush(frontier, (arrival, stage.beyond, next(serial), closes + 1, onward))
    return None
