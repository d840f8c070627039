"""Deadlock avoidance by an incomplete MAPF algorithm (Wälter 6.8.9.2): safe-interval path planning.

A choice is allowed if the train still fits into the gaps between the visits that others have booked; for a
departure, in time to arrive by the step limit. The route on offer arrives as early as those gaps allow, and does as
much of its waiting as it can off the map.
"""

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, Record, inline, inner
from flatgym.engines.world import World, call_at, cells_left, earliest_move, is_off_map, steps_to_cross
from flatgym.masks.bookings import Bookings, first_slot_after
from flatgym.masks.heap import pop, push
from flatgym.routing.routes import DispatchState, begin_route, first_step

EITHER = 2  # in place of a side
_OUT_OF_LABELS = -2


@inner
def search(bookings: Bookings, world: World, dispatch: DispatchState, train: int, side: int, route: np.ndarray) -> int:
    """For a train whose own bookings are released."""
    deadline = world.clock[0].limit if is_off_map(world.trains[train]) else UNREACHABLE
    return search_until(bookings, world, train, side, deadline, 0, route)


@inner
def search_until(
    bookings: Bookings, world: World, train: int, side: int, deadline: int, margin: int, route: np.ndarray
) -> int:
    """Write the earliest route that arrives by the deadline, and return its length; 0 if there is none.

    A train departs early enough to be at its stops `margin` steps before it is due there, if it can.
    """
    greed = 1.0
    while greed < 100:
        found = _explore(bookings, world, train, side, deadline, len(route), greed)
        if found != _OUT_OF_LABELS:
            length = 0 if found == NONE else _trace(bookings, world, train, found, margin, route)
            return length if _has_room(bookings, world, route[:length]) else 0
        greed *= 3  # on a crowded map, settle for a later arrival
    return 0


@inline
def _has_room(bookings: Bookings, world: World, route: np.ndarray) -> bool:
    """Whether every cell's list of slots can take the route, which may come by many times."""
    most = 0
    for change in (1, -1):
        for visit in route:
            resource = world.nodes[visit.node].resource
            bookings.counts[resource] += change
            most = max(most, bookings.counts[resource])
    return most <= bookings.slots.shape[1]


@inline
def _gap_end(bookings: Bookings, resource: int, gap: int) -> int:
    return bookings.slots[resource, gap].enter if gap < bookings.counts[resource] else UNREACHABLE


@inner
def _explore(bookings: Bookings, world: World, train: int, side: int, deadline: int, longest: int, greed: float) -> int:
    """A* over nodes and gaps. Returns the label at the target. Label 0 is where the train is now."""
    me, service, labels = world.trains[train], world.services[train], bookings.labels
    root = labels[0]
    root.node, root.leg, root.gap, root.parent = me.node, first_step(world, train, 0)[1], 0, NONE
    root.enter, root.dwell, root.leave_at, root.outdone = 0, 0, earliest_move(world, train), False
    root.cells, root.progress = (0 if is_off_map(me) else 1), me.progress
    used, size, found = 1, push(bookings.heap, 0, 0, 0), NONE
    while size > 0 and found == NONE:
        index, size = pop(bookings.heap, size)
        label = labels[index]
        if label.outdone or label.cells >= longest:
            continue
        if index > 0 and cells_left(world, label.leg, label.node) == 0:
            found = index
            break
        here, latest, progress = NONE, UNREACHABLE, 0
        if label.node != NONE:
            here = world.nodes[label.node].resource
            latest = _gap_end(bookings, here, label.gap)
            progress = label.progress + steps_to_cross(service, label.progress) * service.top_speed
            progress -= service.cell_length
        ready = max(label.enter + label.dwell, label.leave_at)
        for way in range(2):
            node = first_step(world, train, way)[0] if index == 0 else world.nodes[label.node].exits[way]
            left = cells_left(world, label.leg, node)
            if left >= UNREACHABLE or (index == 0 and side != EITHER and side != way):
                continue
            resource = world.nodes[node].resource
            leg, leave_at = call_at(world, service, label.leg, node)
            dwell = 1 if left == 0 else steps_to_cross(service, progress) + (leg != label.leg)
            onward = int(left * service.pace)
            for gap in range(first_slot_after(bookings, resource, ready), bookings.counts[resource] + 1):
                enter = ready
                if gap > 0:
                    before = bookings.slots[resource, gap - 1]
                    enter = max(ready, before.leave)
                    if enter == latest and before.leave == latest and before.toward == here:
                        break  # the two would swap cells
                if enter > latest or enter + onward > deadline:
                    break
                if max(enter + dwell, leave_at) > _gap_end(bookings, resource, gap):
                    continue
                if not _is_earliest(bookings, node, leg, gap, enter):
                    continue
                if used == len(labels):
                    found = _OUT_OF_LABELS
                    break
                new = labels[used]
                new.node, new.leg, new.gap, new.parent, new.outdone = node, leg, gap, index, False
                new.enter, new.dwell, new.leave_at = enter, dwell, leave_at
                new.cells, new.progress = label.cells + 1, progress
                new.sibling, bookings.newest_label[node] = bookings.newest_label[node], used
                size = push(bookings.heap, size, _urgency(world, service, new, enter + int(greed * onward), left), used)
                used += 1
    for index in range(1, used):
        bookings.newest_label[labels[index].node] = NONE
    return found


@inline
def _urgency(world: World, service: Record, label: Record, arrival: int, left: int) -> int:
    """Earliest arrival first. Where later stops' windows fix that, later legs and then punctual calls go first."""
    bound = world.legs[label.leg].earliest_end
    if label.leave_at > label.enter:
        arrival += max(label.leave_at - label.enter - label.dwell, 0)
    legs_left = min(service.last_leg - label.leg, 255)
    return (max(arrival, bound) << 38) + (legs_left << 30) + (min(arrival, bound, 65535) << 14) + min(left, 16383)


@inline
def _is_earliest(bookings: Bookings, node: int, leg: int, gap: int, enter: int) -> bool:
    index = bookings.newest_label[node]
    while index != NONE:
        other = bookings.labels[index]
        if other.gap == gap and other.leg == leg:
            other.outdone |= enter < other.enter
            return enter < other.enter
        index = other.sibling
    return True


@inline
def _trace(bookings: Bookings, world: World, train: int, index: int, margin: int, route: np.ndarray) -> int:
    """Walk back from the target, and find the latest departure that the arrival and the stops' windows allow."""
    label = bookings.labels[index]
    length, latest = label.cells, label.enter
    begin_route(world, train, route)
    while label.parent != NONE:
        visit = route[label.cells - 1]
        visit.node, visit.leg, visit.time, visit.slot = label.node, label.leg, label.enter, label.gap
        visit.dwell, visit.leave_at = label.dwell, label.leave_at
        label = bookings.labels[label.parent]
        if label.parent != NONE:
            before = bookings.labels[label.parent]
            latest -= label.dwell
            if before.node != NONE:
                latest = min(latest, _gap_end(bookings, world.nodes[before.node].resource, before.gap))
            if label.leg != before.leg:
                latest = min(latest, max(label.enter, world.legs[before.leg].latest_arrival - margin))
    if is_off_map(world.trains[train]):
        for visit in route[:length]:
            visit.time = max(visit.time, latest)
            latest = visit.time + visit.dwell
    return length
