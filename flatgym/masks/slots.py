"""Deadlock avoidance by an incomplete MAPF algorithm (Wälter 6.8.9.2): safe-interval path planning.

A choice is allowed if the train still fits into the gaps between the visits that others have booked; for a
departure, in time to arrive by the step limit. The route on offer arrives as early as those gaps allow, and does as
much of its waiting as it can off the map.

The search is A*. A label is one way to be in a node during one gap of its cell, and the earliest entry is the best.
"""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, Record, inline, inner
from flatgym.engines.world import World, call_at, cells_left, cells_to_go, earliest_move, is_off_map, steps_to_cross
from flatgym.masks.bookings import Bookings, first_slot_after
from flatgym.masks.heap import pop, push
from flatgym.routing.routes import DispatchState, begin_route, first_step

EITHER = 2  # in place of a side
_ROOT = 0  # the label of where the train is now
_OUT_OF_LABELS = -2
_MOST_WEIGHT = 100


class Query(NamedTuple):
    """What a search looks for."""

    train: int
    side: int  # of the first move, or EITHER
    deadline: int  # for the arrival
    margin: int  # if it can, the train departs in time to be at its stops this many steps before it is due
    detour: int  # the most cells that the route may have beyond the shortest
    weight: float  # of the time still to go, as in weighted A*; above 1 the search is quicker and less exact


@inner
def search(bookings: Bookings, world: World, dispatch: DispatchState, train: int, side: int, route: np.ndarray) -> int:
    """For a train whose own bookings are released."""
    deadline = world.clock[0].limit if is_off_map(world.trains[train]) else UNREACHABLE
    return earliest_route(bookings, world, Query(train, side, deadline, 0, UNREACHABLE, 1.0), route)


@inner
def earliest_route(bookings: Bookings, world: World, query: Query, route: np.ndarray) -> int:
    """Write the earliest route that the query allows, and return its length; 0 if there is none."""
    weight = query.weight
    while weight < _MOST_WEIGHT:
        found = _explore(bookings, world, query, len(route), weight)
        if found == NONE:
            return 0
        if found != _OUT_OF_LABELS:
            length = _trace(bookings, world, query.train, found, route)
            if is_off_map(world.trains[query.train]):
                _depart_at(_latest_departure(bookings, world, found, query.margin), route[:length])
            return length if _has_room(bookings, world, route[:length]) else 0
        weight *= 3  # on a crowded map, settle for a later arrival
    return 0


@inner
def _explore(bookings: Bookings, world: World, query: Query, longest: int, weight: float) -> int:
    """Returns the label at the target, NONE or _OUT_OF_LABELS."""
    _begin(bookings, world, query.train)
    counts, found = bookings.search_counts[0], NONE
    most_cells = bookings.labels[_ROOT].cells + cells_to_go(world, query.train) + query.detour
    while counts.queued > 0 and found == NONE:
        index, counts.queued = pop(bookings.heap, counts.queued)
        label = bookings.labels[index]
        if label.dominated or label.cells >= longest:
            continue
        if index != _ROOT and cells_left(world, label.leg, label.node) == 0:
            found = index
            break
        for side in range(2):
            if index != _ROOT:
                node = world.nodes[label.node].exits[side]
            elif query.side == EITHER or query.side == side:
                node = first_step(world, query.train, side)[0]
            else:
                continue
            left = cells_left(world, label.leg, node)
            is_on_the_way = left < UNREACHABLE and label.cells + left <= most_cells
            if is_on_the_way and not _enter_gaps(bookings, world, query, index, node, weight):
                found = _OUT_OF_LABELS
    for label in bookings.labels[1 : counts.labels]:
        bookings.newest_label[label.node] = NONE
    counts.all_labels += counts.labels
    return found


@inline
def _begin(bookings: Bookings, world: World, train: int) -> None:
    me, root, counts = world.trains[train], bookings.labels[_ROOT], bookings.search_counts[0]
    root.node, root.leg = me.node, first_step(world, train, 0)[1]
    root.gap = 0  # a train on the map is first in its cell
    root.enter = root.dwell = 0
    root.leave_at = earliest_move(world, train)
    root.cells = 0 if is_off_map(me) else 1
    root.progress = me.progress
    root.parent, root.dominated = NONE, False
    counts.labels = 1
    counts.queued = push(bookings.heap, 0, 0, _ROOT)


@inline
def _enter_gaps(bookings: Bookings, world: World, query: Query, parent: int, node: int, weight: float) -> bool:
    """Make a label for each gap of the next node that the train can get into. Returns False if labels ran out."""
    label, service, counts = bookings.labels[parent], world.services[query.train], bookings.search_counts[0]
    can_leave = max(label.enter + label.dwell, label.leave_at)
    here, must_leave, progress = NONE, UNREACHABLE, 0  # off the map, a train may wait for ever
    if label.node != NONE:
        here = world.nodes[label.node].resource
        must_leave = _gap_end(bookings, here, label.gap)
        progress = label.progress + steps_to_cross(service, label.progress) * service.top_speed - service.cell_length

    resource, left = world.nodes[node].resource, cells_left(world, label.leg, node)
    leg, leave_at = call_at(world, service, label.leg, node)
    halts = leg != label.leg
    dwell = 1 if left == 0 else steps_to_cross(service, progress) + halts
    steps_to_go = int(left * service.pace)

    for gap in range(first_slot_after(bookings, resource, can_leave), bookings.counts[resource] + 1):
        enter = can_leave
        if gap > 0:
            before = bookings.slots[resource, gap - 1]
            enter = max(can_leave, before.leave)
            if before.leave == must_leave and before.toward == here and enter == must_leave:
                break  # the two would swap cells
        if enter > must_leave or enter + steps_to_go > query.deadline:
            break
        fits = max(enter + dwell, leave_at) <= _gap_end(bookings, resource, gap)
        if not fits or not _is_earliest(bookings, node, leg, gap, enter):
            continue
        if counts.labels == len(bookings.labels):
            return False
        new = bookings.labels[counts.labels]
        new.node, new.leg, new.gap = node, leg, gap
        new.enter, new.dwell, new.leave_at = enter, dwell, leave_at
        new.cells, new.progress = label.cells + 1, progress
        new.parent, new.dominated = parent, False
        new.sibling = bookings.newest_label[node]
        bookings.newest_label[node] = counts.labels
        key = _queue_key(world, service, new, enter + int(weight * steps_to_go), left)
        counts.queued = push(bookings.heap, counts.queued, key, counts.labels)
        counts.labels += 1
    return True


@inline
def _gap_end(bookings: Bookings, resource: int, gap: int) -> int:
    return bookings.slots[resource, gap].enter if gap < bookings.counts[resource] else UNREACHABLE


@inline
def _is_earliest(bookings: Bookings, node: int, leg: int, gap: int, enter: int) -> bool:
    """Whether no label enters this gap as early. If so, the one that was earliest is marked as dominated."""
    index = bookings.newest_label[node]
    while index != NONE:
        other = bookings.labels[index]
        if other.gap == gap and other.leg == leg:
            other.dominated |= enter < other.enter
            return enter < other.enter
        index = other.sibling
    return True


@inline
def _queue_key(world: World, service: Record, label: Record, arrival: int, left: int) -> int:
    """Four criteria packed into one number, of which the lowest goes first."""
    if label.leave_at > label.enter:
        arrival += max(label.leave_at - label.enter - label.dwell, 0)
    bound = world.legs[label.leg].earliest_end  # the windows of later stops allow no earlier arrival
    key = max(arrival, bound)
    key = (key << 8) + min(service.last_leg - label.leg, 2**8 - 1)  # then the fewest stops to come
    key = (key << 16) + min(arrival, bound, 2**16 - 1)  # then the most punctual at them
    return (key << 14) + min(left, 2**14 - 1)  # then the nearest to the target


@inline
def _trace(bookings: Bookings, world: World, train: int, index: int, route: np.ndarray) -> int:
    """Write the route that ends in a label, and return its length."""
    label = bookings.labels[index]
    length = label.cells
    begin_route(world, train, route)
    while label.parent != NONE:
        visit = route[label.cells - 1]
        visit.node, visit.leg, visit.slot = label.node, label.leg, label.gap
        visit.time, visit.dwell, visit.leave_at = label.enter, label.dwell, label.leave_at
        label = bookings.labels[label.parent]
    return length


@inline
def _latest_departure(bookings: Bookings, world: World, index: int, margin: int) -> int:
    """Walk back from the target: how late can the train enter each cell and keep its gaps, stops and arrival?"""
    latest = bookings.labels[index].enter
    label = bookings.labels[bookings.labels[index].parent]
    while label.parent != NONE:
        before = bookings.labels[label.parent]
        latest -= label.dwell
        if before.node != NONE:
            latest = min(latest, _gap_end(bookings, world.nodes[before.node].resource, before.gap))
        if label.leg != before.leg:
            latest = min(latest, max(label.enter, world.legs[before.leg].latest_arrival - margin))
        label = before
    return latest


@inline
def _depart_at(time: int, route: np.ndarray) -> None:
    for visit in route:
        visit.time = max(visit.time, time)
        time = visit.time + visit.dwell


@inline
def _has_room(bookings: Bookings, world: World, route: np.ndarray) -> bool:
    """Whether every cell's list of slots can take the route, which may come by many times."""
    most = 0
    for visit in route:
        resource = world.nodes[visit.node].resource
        bookings.counts[resource] += 1
        most = max(most, bookings.counts[resource])
    for visit in route:
        bookings.counts[world.nodes[visit.node].resource] -= 1
    return most <= bookings.slots.shape[1]
