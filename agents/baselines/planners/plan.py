"""What every planner returns: for each train, where it goes and when."""

from enum import StrEnum
from typing import NamedTuple


class Status(StrEnum):
    OPTIMAL = "optimal"
    FEASIBLE = "feasible"
    MISSING = "missing"  # none was found in time, or none exists


class Route(NamedTuple):
    """A train is in `nodes[i]` from the end of step `times[i]` until the step in which it enters the next.

    A route begins at the train's start, or in its present cell at the present time. It ends at the target, which the
    train holds only in the step of its arrival.
    """

    nodes: tuple[int, ...]
    times: tuple[int, ...]

    @property
    def arrival(self) -> int:
        return self.times[-1]


class Plan(NamedTuple):
    routes: tuple[Route | None, ...]  # by train; None if it stays off the map, or has arrived
    status: Status = Status.FEASIBLE

    @classmethod
    def missing(cls, trains: int) -> "Plan":
        return cls((None,) * trains, Status.MISSING)

    @property
    def sum_of_arrivals(self) -> int:
        return sum(route.arrival for route in self.routes if route)

    @property
    def makespan(self) -> int:
        return max((route.arrival for route in self.routes if route), default=0)
