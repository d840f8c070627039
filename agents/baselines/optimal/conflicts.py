"""Where routes collide."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from flatgym.agents.baselines.optimal.budget import Budget
from flatgym.agents.baselines.optimal.problem import Route
from flatgym.core.jit import NONE

_CONFLICT_BYTES = 160


class Conflict(NamedTuple):
    """Two visits that hold one resource at once or, in a swap, begin at once in each other's last resource."""

    time: int
    train: int
    other: int
    visit: int
    other_visit: int
    is_swap: bool

    def mirrored(self) -> "Conflict":
        return Conflict(self.time, self.other, self.train, self.other_visit, self.visit, self.is_swap)


def all_conflicts(routes: Sequence[Route], budget: Budget) -> list[Conflict]:
    found: list[Conflict] = []
    for train in range(len(routes)):
        budget.check(_CONFLICT_BYTES * len(found))
        for other in range(train + 1, len(routes)):
            found += _between(routes, train, other)
    return found


def after_rerouting(conflicts: list[Conflict], routes: Sequence[Route], train: int, budget: Budget) -> list[Conflict]:
    """The conflicts once one train's route has changed."""
    budget.check()
    found = [conflict for conflict in conflicts if train != conflict.train and train != conflict.other]
    for other in range(len(routes)):
        if other != train:
            found += _between(routes, min(train, other), max(train, other))
    return found


def _between(routes: Sequence[Route], train: int, other: int) -> Iterator[Conflict]:
    mine, theirs = routes[train], routes[other]
    if mine.arrival < theirs.first[0] or theirs.arrival < mine.first[0]:
        return
    for resource in mine.visits.keys() & theirs.visits.keys():
        for visit in mine.visits[resource]:
            for their_visit in theirs.visits[resource]:
                begins = max(mine.first[visit], theirs.first[their_visit])
                if begins <= min(mine.last[visit], theirs.last[their_visit]):
                    yield Conflict(begins, train, other, visit, their_visit, False)
                elif mine.first[visit] == theirs.last[their_visit] + 1 and (
                    mine.resource(visit - 1) == theirs.resource(their_visit + 1) != NONE
                ):
                    yield Conflict(begins, train, other, visit, their_visit + 1, True)
