"""Conflict-based search that settles a whole passage at once, by closing its entrance for a range of steps.

Two trains that meet head-on cannot get out of each other's way until one is back at a critical state: a fork, its
start, or the other's target. Plain CBS finds that out one cell and one step at a time.

Guarantee: none but that a plan is conflict-free. The rules give up optimality and completeness: ranges come from the
routes of the moment and outlive them, and several rules try only one of the two trains. A plan counts as optimal only
if it costs no more than the trains would alone.

Kaiser, "Solving the Flatland Challenge with Multi-Agent Pathfinding", 3.5 to 3.7.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from flatgym.agents.baselines.optimal.cbs import Branch, search_tree
from flatgym.agents.baselines.optimal.conflicts import Conflict
from flatgym.agents.baselines.optimal.problem import Found, Problem, Route
from flatgym.agents.baselines.optimal.single import Closure
from flatgym.core.jit import NONE


class _Meeting(NamedTuple):
    """Two visits to one cell, as seen by the train that is to give way."""

    train: int
    mine: Route
    visit: int
    other: int
    theirs: Route
    their_visit: int

    @property
    def faces_other(self) -> bool:
        """Whether the other train goes on to the cell that this one came from."""
        return self.mine.resource(self.visit - 1) == self.theirs.resource(self.their_visit + 1) != NONE

    @property
    def waits_off_map(self) -> bool:
        """Kaiser's initial inapplicable state."""
        return self.visit == 0 and not _can_choose(self.mine, 0)


def cbs_corridor(problem: Problem, tie_break: str = "D", prune: bool = True) -> Iterator[Found]:
    routes = search_tree(problem, partial(split_by_rules, prune=prune), tie_break)
    if routes is not None:
        yield Found(routes, problem.cost(problem.alone))


def split_by_rules(routes: Sequence[Route], conflict: Conflict, prune: bool) -> list[Branch]:
    """Without `prune`, either train may be the one to give way, in every rule but the rear-end rule."""
    # A swap counts as a meeting in the cell that the train is leaving.
    sides = [
        _Meeting(
            side.train, routes[side.train], side.visit - side.is_swap, side.other, routes[side.other], side.other_visit
        )
        for side in (conflict, conflict.mirrored())
    ]
    if any(side.faces_other for side in sides):
        sides = [_critical_state(side) for side in sides]
        if prune:  # 3.7: a train is held off the map only if the other would have to be as well
            sides = [side for side in sides if not side.waits_off_map] or [max(sides, key=_slowness)]
        return [_head_on(side) for side in sides]
    follower = max(sides, key=lambda side: side.mine.first[side.visit])
    same_heading = follower.mine.stages[follower.visit].node == follower.theirs.stages[follower.their_visit].node
    if same_heading and follower.theirs.first[follower.their_visit] < conflict.time:
        return [_let_pass(follower)]  # the rear-end rule, 3.5.7
    # The corner and side rules, 3.5.6 and 3.5.8, differ only in the trains' headings.
    return [_let_pass(side) for side in ([max(sides, key=_slowness)] if prune else sides)]


def _can_choose(route: Route, visit: int) -> bool:
    return len(route.stages[visit].onward) > 1


def _pace(route: Route) -> float:
    graph = route.stages[0].graph
    return graph.cell_length / graph.speed


def _slowness(side: _Meeting) -> tuple[float, int]:
    """3.6.2: the slower train gives way, or else the one that arrives later."""
    return _pace(side.mine), side.mine.arrival


def _critical_state(at: _Meeting) -> _Meeting:
    """Algorithm 6: go back along this route, and on along the other, to where one of the trains has a way out."""
    while at.faces_other and not _can_choose(at.mine, at.visit) and not _can_choose(at.theirs, at.their_visit):
        at = at._replace(visit=at.visit - 1, their_visit=at.their_visit + 1)
    return at


def _let_pass(at: _Meeting) -> Branch:
    """Stay out of the cell until the other train has left it."""
    return {at.train: (Closure(at.mine.resource(at.visit), at.mine.first[at.visit], at.theirs.last[at.their_visit]),)}


def _head_on(at: _Meeting) -> Branch:
    """The rules of 3.5.4, by the kind of critical state."""
    mine, visit, theirs, their_visit = at.mine, at.visit, at.theirs, at.their_visit
    if at.waits_off_map:
        return {at.train: (Closure(mine.resource(0), 0, theirs.last[their_visit]),)}
    comes_from_my_exit = mine.resource(visit + 1) == theirs.resource(their_visit - 1)
    if not (_can_choose(mine, visit) and comes_from_my_exit):
        return _let_pass(at)  # inapplicable, whether regular or the other's target

    # Applicable: take the other branch without delay, or else keep off the fork.
    first = mine.stages[visit].ready(mine.first[visit])
    last = max(first, _passage_reopens(at, first))
    branch: Branch = {at.train: tuple(Closure(mine.resource(cell), first, last) for cell in (visit, visit + 1))}
    if theirs.first[their_visit] < first:  # 3.5.5: they meet on the fork itself, so the other must hold back a moment
        branch[at.other] = (Closure(mine.resource(visit), theirs.first[their_visit], first - 1),)
    return branch


def _passage_reopens(at: _Meeting, closed_from: int) -> int:
    """The upper bound at an applicable critical state."""
    mine, theirs, ahead = at.mine, at.theirs, at.their_visit
    if at.visit > 0 and theirs.stages[ahead].is_target:
        return theirs.arrival
    while theirs.resource(ahead) != mine.resource(0):
        if theirs.stages[ahead].is_target or (ahead > at.their_visit and _can_choose(theirs, ahead)):
            return theirs.last[ahead] + round((ahead - at.their_visit) * _pace(mine))
        ahead += 1
    # The other train has no way out before this one's start. Close the passage for as long as the detour takes.
    detour = next(stage for stage in mine.stages[at.visit].onward if stage is not mine.stages[at.visit + 1])
    return closed_from + detour.stay + detour.beyond + 1
