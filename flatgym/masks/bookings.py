"""A timed schedule: for every cell, the visits booked there, in order.

Bookings are kept feasible from the present. When a train falls behind, its visits and all that wait on them move
later and keep their order. So a malfunction delays trains and never deadlocks them.
"""

from typing import NamedTuple

import numpy as np

from flatgym.core.errors import FlatgymError
from flatgym.core.jit import NONE, UNREACHABLE, inline, inner, record, records
from flatgym.engines.world import World, earliest_move
from flatgym.masks.heap import ENTRY
from flatgym.routing.routes import DispatchState

_BROKEN = "the trains have not kept to their booked order; they must be given the actions that were chosen for them"

SLOT = record(enter=np.int32, leave=np.int32, train=np.int32, visit=np.int32, toward=np.int32)  # held until `leave`
LABEL = record(  # one way to be in a cell during one of its gaps
    node=np.int32,
    leg=np.int32,
    gap=np.int32,  # before the cell's slot of this index
    enter=np.int32,
    dwell=np.int32,
    leave_at=np.int32,
    cells=np.int32,
    parent=np.int32,
    sibling=np.int32,  # the node's previous label
    dominated=np.bool_,  # a later label enters the same gap earlier
    progress=np.int64,
)
SEARCH_COUNTS = record(labels=np.int64, queued=np.int64, all_labels=np.int64)  # the last is over all searches


class Bookings(NamedTuple):
    slots: np.ndarray  # (resources, most) SLOT, by time
    counts: np.ndarray  # (resources,) slots in use
    stale_from: np.ndarray  # (trains,) the first visit that may have to move later, or UNREACHABLE
    labels: np.ndarray  # LABEL; this and the rest are the search's scratch space
    newest_label: np.ndarray  # (nodes,) all NONE between searches
    heap: np.ndarray  # ENTRY
    search_counts: np.ndarray  # (1,) SEARCH_COUNTS


def new_bookings(world: World) -> Bookings:
    count = len(world.trains)
    labels = int(np.clip(len(world.nodes) * count, 1 << 12, 1 << 18))
    calls = int((world.services["last_leg"] - world.services["first_leg"]).max())
    return Bookings(
        slots=records(SLOT, (len(world.occupant), count * (1 + min(calls, 1)) + 4 * calls + 16)),
        counts=np.zeros(len(world.occupant), np.int32),
        stale_from=np.full(count, UNREACHABLE, np.int32),
        labels=records(LABEL, labels),
        newest_label=np.full(len(world.nodes), NONE, np.int32),
        heap=records(ENTRY, labels),
        search_counts=records(SEARCH_COUNTS, 1),
    )


@inline
def first_slot_after(bookings: Bookings, resource: int, time: int) -> int:
    """The index of the cell's first slot that begins after `time`."""
    low, high = 0, int(bookings.counts[resource])
    while low < high:
        middle = (low + high) >> 1
        if bookings.slots[resource, middle].enter > time:
            high = middle
        else:
            low = middle + 1
    return low


@inline
def find_slot(bookings: Bookings, world: World, dispatch: DispatchState, train: int, visit: int) -> tuple[int, int]:
    """A visit's cell and slot. It looks around the last known place, as times are out of order while delays spread."""
    booked = dispatch.routes[train, visit]
    resource = world.nodes[booked.node].resource
    for tried in range(2 * bookings.slots.shape[1] + 1):
        index = booked.slot + (-(tried + 1) // 2 if tried % 2 else tried // 2)  # offsets 0, -1, 1, -2, 2, ...
        if 0 <= index < bookings.counts[resource]:
            slot = bookings.slots[resource, index]
            if slot.train == train and slot.visit == visit:
                booked.slot = index
                return resource, index
    raise FlatgymError(_BROKEN)


@inline
def _remove(bookings: Bookings, world: World, dispatch: DispatchState, train: int, visit: int) -> None:
    resource, index = find_slot(bookings, world, dispatch, train, visit)
    bookings.counts[resource] -= 1
    for later in range(index, bookings.counts[resource]):
        bookings.slots[resource, later] = bookings.slots[resource, later + 1]


@inner
def claim(bookings: Bookings, world: World, dispatch: DispatchState, train: int) -> None:
    status, route = dispatch.statuses[train], dispatch.routes[train]
    for visit in range(max(status.at, 0), status.length):
        resource, enter = world.nodes[route[visit].node].resource, route[visit].time
        index = route[visit].slot = first_slot_after(bookings, resource, enter)
        for later in range(bookings.counts[resource], index, -1):
            bookings.slots[resource, later] = bookings.slots[resource, later - 1]
        bookings.counts[resource] += 1
        slot = bookings.slots[resource, index]
        slot.enter, slot.train, slot.visit = enter, train, visit
        if visit + 1 < status.length:
            slot.leave, slot.toward = route[visit + 1].time, world.nodes[route[visit + 1].node].resource
        else:  # a route ends at the target, or is only the cell in which its train stands
            slot.leave, slot.toward = (earliest_move(world, train) if visit == status.at else enter + 1), NONE


@inner
def release(bookings: Bookings, world: World, dispatch: DispatchState, train: int) -> None:
    status = dispatch.statuses[train]
    for visit in range(max(status.at, 0), status.length):
        _remove(bookings, world, dispatch, train, visit)


@inline
def move_on(bookings: Bookings, world: World, dispatch: DispatchState, train: int) -> None:
    at = dispatch.statuses[train].at
    if at != NONE:
        _remove(bookings, world, dispatch, train, at)


@inline
def refresh(bookings: Bookings, world: World, dispatch: DispatchState) -> None:
    """Under the mask, a train that is delayed before it departs loses its booking, and is asked again."""
    spread_delays(bookings, world, dispatch, True)


@inner
def spread_delays(bookings: Bookings, world: World, dispatch: DispatchState, drops: bool) -> bool:
    """Postpone the trains that cannot keep their next time, then those behind them. Returns whether there were any.

    With `drops`, a train that has not departed loses its booking instead.
    """
    late = False
    for train in range(len(world.trains)):
        status = dispatch.statuses[train]
        if status.at + 1 < status.length and dispatch.routes[train, status.at + 1].time < earliest_move(world, train):
            bookings.stale_from[train], late = status.at + 1, True
    if not late:
        return False
    visits = 0
    for status in dispatch.statuses:
        visits += status.length
    for _ in range(visits + 2):  # each sweep settles a visit, unless some wait for each other in a circle
        stale = False
        for train in range(len(world.trains)):
            if bookings.stale_from[train] < UNREACHABLE:
                stale = True
                if drops and dispatch.statuses[train].at == NONE:
                    _drop_booking(bookings, world, dispatch, train)
                else:
                    _postpone(bookings, world, dispatch, train)
        if not stale:
            return True
    raise FlatgymError(_BROKEN)


@inner
def avoid_penalties(bookings: Bookings, world: World, dispatch: DispatchState, may_skip: bool) -> None:
    """Two ways of driving that spare penalties which no route shows. Call it once a step, before the trains are driven.

    A train that follows another closely collides with it if that one breaks down. And a train that waits at a platform
    serves the stop there, however late it is, so one that skips the stop waits in the cell before. Without
    `may_skip`, all routes are known to serve their stops.
    """
    for train in range(len(world.trains)):
        me, status = world.trains[train], dispatch.statuses[train]
        dispatch.round[0].keeps_distance |= me.breakdowns > 0 and world.services[train].collision > 0
        if may_skip and status.at != NONE and status.at + 2 < status.length:
            ahead, beyond = dispatch.routes[train, status.at + 1], dispatch.routes[train, status.at + 2]
            waits = ahead.time + ahead.dwell < beyond.time < UNREACHABLE
            if waits and ahead.leg == me.leg and _is_past_stop(world, train, ahead.node):
                _stay_until(bookings, world, dispatch, train, beyond.time - ahead.dwell)


@inline
def _is_past_stop(world: World, train: int, node: int) -> bool:
    """Whether the node is a platform of a stop that the train has served or given up."""
    is_platform = False
    for stop in world.legs[world.services[train].first_leg : world.trains[train].leg]:
        is_platform |= world.serves[stop.goal, node]
    return is_platform


@inline
def _stay_until(bookings: Bookings, world: World, dispatch: DispatchState, train: int, time: int) -> None:
    """Put off the train's next move, unless another is booked into its cell by then."""
    at = dispatch.statuses[train].at
    resource, index = find_slot(bookings, world, dispatch, train, at)
    if index + 1 == bookings.counts[resource] or bookings.slots[resource, index + 1].enter > time:
        bookings.slots[resource, index].leave = time
        resource, index = find_slot(bookings, world, dispatch, train, at + 1)
        dispatch.routes[train, at + 1].time = bookings.slots[resource, index].enter = time


@inline
def _drop_booking(bookings: Bookings, world: World, dispatch: DispatchState, train: int) -> None:
    status = dispatch.statuses[train]
    for visit in range(status.length):
        resource, index = find_slot(bookings, world, dispatch, train, visit)
        _remove(bookings, world, dispatch, train, visit)
        if index > 0:  # a delay that had reached this train passes to the next
            _hold_until(bookings, resource, index - 1, bookings.slots[resource, index - 1].leave)
    status.length, status.side, status.ask_at, bookings.stale_from[train] = 0, NONE, 0, UNREACHABLE
    dispatch.round[0].routes_set += 1


@inline
def _postpone(bookings: Bookings, world: World, dispatch: DispatchState, train: int) -> None:
    status, route = dispatch.statuses[train], dispatch.routes[train]
    first, bookings.stale_from[train] = bookings.stale_from[train], UNREACHABLE
    for visit in range(first, status.length):
        resource, index = find_slot(bookings, world, dispatch, train, visit)
        if visit == status.at + 1:
            time = earliest_move(world, train)
        else:
            time = max(route[visit - 1].time + route[visit - 1].dwell, route[visit - 1].leave_at)
        if index > 0:
            time = max(time, bookings.slots[resource, index - 1].leave)
        if time <= route[visit].time:
            continue
        if visit == status.length - 1:
            _hold_until(bookings, resource, index, time + 1)
        route[visit].time = bookings.slots[resource, index].enter = time
        if visit > 0:
            resource, index = find_slot(bookings, world, dispatch, train, visit - 1)
            _hold_until(bookings, resource, index, time)


@inline
def _hold_until(bookings: Bookings, resource: int, index: int, time: int) -> None:
    bookings.slots[resource, index].leave = time
    if index + 1 < bookings.counts[resource]:
        follower = bookings.slots[resource, index + 1]
        if follower.enter < time:
            bookings.stale_from[follower.train] = min(bookings.stale_from[follower.train], follower.visit)
