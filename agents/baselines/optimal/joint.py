"""A* over the joint states of a group of trains, with or without operator decomposition.

Joint A* makes a successor for every combination of the trains' moves, up to 3^n of them. Operator decomposition lets
one train move at a time, so that a bad move is dropped before it is combined with the others'.

Guarantee: optimal and complete for the group, as no estimate exceeds a train's true arrival.

Standley, "Finding optimal solutions to cooperative pathfinding problems", as adapted by Wälter, "Existing and novel
Approaches to the Vehicle Rescheduling Problem", 5.4.3.1 and 5.4.3.2.
"""

import heapq
from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

from flatgym.agents.baselines.optimal.problem import Problem, Route, Step, first_step
from flatgym.agents.baselines.optimal.single import Closures
from flatgym.core.jit import NONE, UNREACHABLE

_OPEN = Closures()


class _State(NamedTuple):
    """Only a train that is ready has a choice, so the search skips the steps in which all are crossing their cells."""

    steps: tuple[Step, ...]
    time: int  # the step that is being decided; UNREACHABLE once all have arrived
    mover: int  # the train that decides next
    breaches: int


def joint_search(
    problem: Problem,
    group: Sequence[int],
    closed: Closures = _OPEN,
    unwelcome: Closures = _OPEN,
    ceiling: int = UNREACHABLE,
    decompose: bool = True,
) -> list[Route] | None:
    """The group's cheapest routes that keep out of `closed`, if any cost `ceiling` or less.

    Among equals, it prefers those that break the fewest of `unwelcome`.
    """
    budget, serial = problem.budget, count()
    timeless = max(problem.last_window, closed.end)  # from then on, a later copy of a state has no more to offer
    state_bytes = 550 + 8 * len(group)
    seen_bytes = 150 + 16 * len(group)
    seen: dict[tuple, int] = {}
    start = _state(tuple(first_step(problem.depots[train]) for train in group), 0)
    frontier = [(0, 0, 0, 0, True, start)]
    while frontier:
        *_, begins_step, state = heapq.heappop(frontier)
        if state.time == UNREACHABLE:
            return [Route(step) for step in state.steps]
        if begins_step:
            key = _key(state, timeless)
            if seen.get(key, UNREACHABLE) <= state.time:
                continue
            seen[key] = state.time
        budget.expanded += 1
        unfinished = [state]
        while unfinished:
            budget.check(state_bytes * len(frontier) + seen_bytes * len(seen))
            for child in _moves(unfinished.pop(), closed, unwelcome, problem.limit):
                cost = problem.objective([step.stage.arrival(step.ready) for step in child.steps])
                if cost > ceiling:
                    continue
                if decompose or child.time > state.time:
                    to_go = sum([step.stage.beyond for step in child.steps])
                    rank = cost, child.breaches, to_go, -next(serial)
                    heapq.heappush(frontier, (*rank, child.time > state.time, child))
                else:
                    unfinished.append(child)
    return None


def _state(steps: tuple[Step, ...], breaches: int) -> _State:
    times = [UNREACHABLE if step.stage.is_target else step.ready for step in steps]
    time = min(times)
    return _State(steps, time, times.index(time), breaches)


def _key(state: _State, timeless: int) -> tuple:
    key: list[object] = [min(state.time, timeless + 1)]
    for step in state.steps:
        key += (None, 0) if step.stage.is_target else (step.stage, step.ready - state.time)
    return tuple(key)


def _moves(state: _State, closed: Closures, unwelcome: Closures, limit: int) -> Iterator[_State]:
    """The mover waits a step or takes an exit. It may enter the cell of a train that has yet to decide."""
    steps, time, mover, breaches = state
    me = steps[mover]
    here = me.stage.resource
    held = {step.stage.resource: step for step in steps if step.ready > time and step.stage.resource != NONE}
    pusher = held.get(here)  # it enters our cell in this step, so we can neither stay nor go where it came from
    barred = pusher.before.stage.resource if pusher and pusher.before else NONE
    choices = [] if pusher else [Step(me.stage, time + 1, me.entered, me.before)]
    for stage in me.stage.onward:
        if stage.resource not in held and stage.resource != barred:
            choices.append(Step(stage, stage.ready(time), time, me))
    for step in choices:
        claim = here, step.stage.resource, time, step.ready - 1
        if step.stage.arrival(step.ready) <= limit and not closed.breaches(*claim):
            yield _state((*steps[:mover], step, *steps[mover + 1 :]), breaches + unwelcome.breaches(*claim))
