"""The features of a route, and of each of its conflicts. docs/conflicts.md explains them."""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, Record, inline
from flatgym.engines.world import MOVING, World, is_off_map
from flatgym.observations.observer import squash
from flatgym.observations.passages import (
    CELLS,
    STEPS,
    is_opposed,
    nearness,
    siding_room,
    steps_stood,
)
from flatgym.observations.stretches import (
    NEARBY,
    ConflictsView,
    ends_of,
)
from flatgym.observations.ways import FAR_ENOUGH, way_from, way_of
from flatgym.rail.network import STOP
from flatgym.routing.routes import DispatchState

CLOSE_CALL = 20  # steps


class RouteFeatures(NamedTuple):
    is_right: float
    stood: float
    is_opposed: float
    opposed: float
    will_meet: float
    meetings: float
    next_meeting: float
    bypasses_before_meeting: float
    close_calls: float
    least_lead: float
    least_lag: float
    opposed_by_standing: float
    next_train: float
    next_train_stands: float
    deadlock_ahead: float
    next_signal: float
    next_bypass: float
    signals_before_opposed: float
    bypasses_before_opposed: float
    room_before_opposed: float
    room_ahead: float
    next_siding: float
    siding_room: float
    sidings: float
    head_on: float
    ahead: float
    standing_ahead: float
    behind: float
    track_beside_near: float
    track_beside_far: float
    my_way: float
    ways_closed: float
    ways_barred: float
    crowd: float


class ConflictFeatures(NamedTuple):
    present: float
    head_on: float
    my_distance: float
    i_am_in: float
    i_enter_next: float
    its_distance: float
    it_is_in: float
    length: float
    gap: float
    i_clear_by: float
    it_clears_by: float
    i_enter_by: float
    its_speed: float
    it_stands: float
    it_waits: float
    it_stood: float
    it_is_opposed: float
    its_repair: float
    it_is_deadlocked: float
    my_signals: float
    its_signals: float
    my_bypasses: float
    my_bypasses_to_meeting: float
    its_bypasses: float
    its_bypasses_to_meeting: float
    has_siding: float
    siding_lead: float
    its_bypasses_to_siding: float
    trains_between: float
    its_way: float
    its_way_past_me: float
    i_close_its_way: float


WAYS_CLOSED, WAYS_BARRED = map(RouteFeatures._fields.index, ("ways_closed", "ways_barred"))
ROUTE_FEATURES, CONFLICT_FEATURES = len(RouteFeatures._fields), len(ConflictFeatures._fields)


@inline
def route_features(
    view: ConflictsView, world: World, dispatch: DispatchState, train: int, side: int, route: np.ndarray, count: int
) -> RouteFeatures:
    opposed = meeting = least_lead = least_lag = UNREACHABLE
    head_on = meetings = close_calls = by_standing = behind = 0
    for stretch in view.stretches[:count]:
        head_on += stretch.head_on
        if stretch.head_on:
            opposed, apart = min(opposed, stretch.first), max(stretch.lead, stretch.lag)
            by_standing += steps_stood(world, dispatch, view.routes.passages[stretch.passage].train) > CELLS
            meetings, close_calls = meetings + (apart <= 0), close_calls + (0 < apart <= CLOSE_CALL)
            if apart <= 0:
                meeting = min(meeting, stretch.first)
            elif stretch.lead > 0:
                least_lead = min(least_lead, stretch.lead)
            else:
                least_lag = min(least_lag, stretch.lag)
        elif stretch.first == 0:
            behind += view.routes.passages[stretch.passage].cells <= CELLS
    clear = min(opposed, len(route))  # cells before the first that an opposing train comes from

    next_train = deadlock = signal = next_bypass = siding = UNREACHABLE
    next_stands = ahead = standing = sidings = room = free = beside_near = beside_far = 0
    for cell in range(len(route) - 1, -1, -1):  # backwards, so that the nearest is written last
        node, mark = world.nodes[route[cell].node], view.marks[cell]
        occupant = world.occupant[node.resource]
        if occupant != NONE and occupant != train:
            other = world.trains[occupant]
            next_train, next_stands = cell, other.state != MOVING
            deadlock = cell if other.deadlocked else deadlock
            ahead += other.node == route[cell].node
            standing += other.state != MOVING
        if cell > 0 and node.before_join:
            signal = cell
        if cell + 1 < len(route) and view.marks[cell + 1].bypasses > mark.bypasses:
            next_bypass = cell
        if mark.siding > 0:
            siding, sidings = cell, sidings + 1
        beside_near += view.beside[route[cell].node] * (cell <= 8)
        beside_far += view.beside[route[cell].node] * (cell <= 24)
    for cell in range(1, clear):
        node = world.nodes[route[cell].node]
        free = 0 if node.is_switch else free + (world.occupant[node.resource] == NONE)
        if node.before_join:
            room = max(room, free)
    room_ahead, my_way = 0, FAR_ENOUGH
    if len(route) > 1:
        my_way = way_from(view.ways, world, train, route[1].node, route[0].leg, NONE)
        room_ahead = siding_room(view.routes, world, train, route[0].leg, route[1].node)
    before = view.marks[clear - 1]
    room_in_siding = view.marks[siding].siding if siding < UNREACHABLE else 0
    return RouteFeatures(
        is_right=1.0 * side,
        stood=squash(steps_stood(world, dispatch, train) / (2 * STEPS)),
        is_opposed=1.0 * (head_on > 0),
        opposed=nearness(opposed),
        will_meet=1.0 * (meetings > 0),
        meetings=squash(meetings / 2),
        next_meeting=nearness(meeting),
        bypasses_before_meeting=squash(view.marks[min(meeting, len(route) - 1)].bypasses / 2) * (meetings > 0),
        close_calls=squash(close_calls / 2),
        least_lead=nearness(least_lead // 2),
        least_lag=nearness(least_lag // 2),
        opposed_by_standing=squash(1.0 * by_standing),
        next_train=nearness(next_train),
        next_train_stands=1.0 * next_stands,
        deadlock_ahead=nearness(deadlock),
        next_signal=nearness(signal),
        next_bypass=nearness(next_bypass),
        signals_before_opposed=squash(1.0 * before.signals),
        bypasses_before_opposed=squash(1.0 * before.bypasses),
        room_before_opposed=squash(room / 2),
        room_ahead=squash(room_ahead / 2),
        next_siding=nearness(siding),
        siding_room=squash(room_in_siding / 2),
        sidings=squash(sidings / 2),
        head_on=squash(head_on / 3),
        ahead=squash(ahead / 3),
        standing_ahead=squash(standing / 2),
        behind=squash(behind / 2),
        track_beside_near=squash(beside_near / 3),
        track_beside_far=squash(beside_far / 8),
        my_way=_barred(my_way),
        ways_closed=0.0,  # this and the next are the largest over the conflicts, which come later
        ways_barred=0.0,
        crowd=squash(view.routes.update[0].crowd / 40),
    )


@inline
def conflict_features(
    view: ConflictsView, world: World, dispatch: DispatchState, train: int, route: np.ndarray, stretch: Record
) -> ConflictFeatures:
    passages, first, last = view.routes.passages, stretch.first, stretch.last
    way = -1 if stretch.head_on else 1  # in which its passages run along our route
    at_first = passages[stretch.passage]
    entry, other = ends_of(view.routes, stretch)[0], world.trains[at_first.train]
    listing, it_is_opposed = view.routes.listings[at_first.train], UNREACHABLE
    for cell in range(1, min(listing.count, NEARBY)):  # by a third train
        if is_opposed(view.routes, world, train, passages[listing.first + cell].node):
            it_is_opposed = cell
            break

    meeting = first
    while meeting < last and route[meeting].time < passages[stretch.passage + way * (meeting - first)].time:
        meeting += 1
    # The last siding before the stretch, or else the first within it.
    siding = NONE
    for cell in range(last):
        if view.marks[cell].siding > 0 and (siding == NONE or cell < first):
            siding = cell
    siding_lead = its_bypasses_to_siding = 0.0
    if siding != NONE and stretch.head_on:
        at_siding = passages[stretch.passage - max(siding + 1 - first, 0)]
        siding_lead = squash((at_siding.time - route[siding + 1].time) / STEPS)
        its_bypasses_to_siding = squash(1.0 * at_siding.bypasses)

    its_way = its_way_past_me = way_of(view.ways, world, at_first.train)
    if stretch.head_on and first + at_first.cells < 2 * FAR_ENOUGH:
        taken = _next_waiting_place(world, train, route)
        its_way_past_me = way_from(view.ways, world, at_first.train, passages[listing.first].node, other.leg, taken)

    before = view.marks[max(first - 1, 0)]
    it_waits = other.state != MOVING and dispatch.statuses[at_first.train].choice == STOP
    return ConflictFeatures(
        present=1.0,
        head_on=1.0 * stretch.head_on,
        my_distance=squash(first / CELLS),
        i_am_in=1.0 * (first <= stretch.head_on),
        i_enter_next=1.0 * (first == stretch.head_on + 1),
        its_distance=squash(entry.cells / CELLS),
        it_is_in=1.0 * (entry.cells <= stretch.head_on),
        length=squash((last - first + 1) / CELLS),
        gap=squash((first + at_first.cells) / (2 * CELLS)),
        i_clear_by=squash(stretch.lead / STEPS),
        it_clears_by=squash(stretch.lag / STEPS),
        i_enter_by=squash((entry.time - route[first].time) / STEPS),
        its_speed=1 / world.services[at_first.train].pace,
        it_stands=1.0 * (other.state != MOVING),
        it_waits=1.0 * it_waits,
        it_stood=squash(steps_stood(world, dispatch, at_first.train) / (2 * STEPS)),
        it_is_opposed=nearness(it_is_opposed),
        its_repair=squash(other.repair / STEPS),
        it_is_deadlocked=1.0 * other.deadlocked,
        my_signals=squash(1.0 * before.signals),
        its_signals=squash(1.0 * passages[stretch.passage + way * (last - first) - (entry.cells > 0)].signals),
        my_bypasses=squash(1.0 * view.marks[first].bypasses),
        my_bypasses_to_meeting=squash(1.0 * view.marks[meeting].bypasses),
        its_bypasses=squash(1.0 * at_first.bypasses),
        its_bypasses_to_meeting=squash(1.0 * passages[stretch.passage + way * (meeting - first)].bypasses),
        has_siding=1.0 * (siding != NONE),
        siding_lead=siding_lead,
        its_bypasses_to_siding=its_bypasses_to_siding,
        trains_between=squash(view.marks[last].trains / 2),
        its_way=_barred(its_way),
        its_way_past_me=_barred(its_way_past_me),
        i_close_its_way=_barred(its_way_past_me) * (its_way_past_me < its_way),
    )


@inline
def _next_waiting_place(world: World, train: int, route: np.ndarray) -> int:
    """The resource in which the route next reaches a signal, or NONE if it ends first."""
    for cell in range(0 if is_off_map(world.trains[train]) else 1, len(route) - 1):
        if world.nodes[route[cell].node].before_join:
            return world.nodes[route[cell].node].resource
    return NONE


@inline
def _barred(way: int) -> float:
    """0 for an open way, and from a quarter to 1 as a barred one gets shorter."""
    return 0.0 if way >= FAR_ENOUGH else 0.25 + 0.75 * nearness(way)
