"""The dispatcher's own notes: each train's route and last choice, and the routes on offer to the one being asked."""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, inline, inner, record, records
from flatgym.engines.motion import Requests, new_requests
from flatgym.engines.world import World, call_at, cells_left, earliest_move, is_off_map, now, position, shortest_side

VISIT = record(  # one cell of a route
    node=np.int32,
    leg=np.int32,  # after any halt here
    time=np.int32,  # of entering: booked if the dispatch state is timed, and otherwise an estimate
    dwell=np.int32,  # the fewest steps in the cell, a halt included; timed routes only
    leave_at=np.int32,  # a stop's earliest departure; timed routes only
    slot=np.int32,  # where it was last seen among the cell's bookings
)
TRAIN_STATUS = record(
    at=np.int32,  # the train's visit; NONE before it departs
    length=np.int32,  # of its route; 0 if it has none
    node=np.int32,  # where the dispatch state last saw it
    side=np.int32,  # the exit it was told to take from there; NONE if it has not been told
    ask_at=np.int64,
    mask=(np.int8, 3),
    choice=np.int8,  # of its last real decision, as it was carried out
    deciding=np.bool_,
    overridden=np.bool_,
    stops=np.int32,  # that it has chosen on the map so far
    moved_at=np.int32,  # when it entered its cell
    stops_here=np.int32,  # that it has chosen since then, or while off the map
    gain=np.float64,  # this and the next: of the offers that it has taken so far
    harm=np.float64,
)
OFFER = record(
    length=np.int32,  # 0 if it is not allowed
    arrival=np.int64,
    is_current=np.bool_,
    skips_stop=np.bool_,  # this and the rest are 0 but under the `rebooking` mask
    displaced=np.int32,  # the other trains that would be booked anew
    gain=np.float64,  # by how much the train's foreseen penalties would fall
    harm=np.float64,  # by how much theirs would rise
)
ROUND = record(
    time=np.int64,  # at which it was opened; NONE before the first
    queued=np.int32,
    served=np.int32,
    surveyed=np.bool_,  # its trains are asked together
    routes_set=np.int64,  # so far in the episode; it tells readers when routes have changed
    routes_added=np.int64,  # those of them that took no cell off a route, so that readers need only add them
    routed=np.bool_,
    timed=np.bool_,
    stop_repeat=np.int32,  # a train that keeps choosing stop is asked up to this many times less often
    keeps_distance=np.bool_,  # a moving train halts rather than follow another into its cell
    independent=np.bool_,  # the mask's offers to a train do not depend on what others choose
)


class DispatchState(NamedTuple):
    statuses: np.ndarray  # (trains,) TRAIN_STATUS
    routes: np.ndarray  # (trains, longest) VISIT
    offers: np.ndarray  # (2,) OFFER, by side
    offered: np.ndarray  # (2, longest) VISIT
    order: np.ndarray  # (trains,) by priority
    queue: np.ndarray  # (trains,) those to ask in this step, the first `round.queued` of them
    round: np.ndarray  # (1,) ROUND
    actions: np.ndarray  # (trains,) Flatland's, for the coming step
    requests: Requests
    kept_offers: np.ndarray  # (trains, 2) OFFER; this and the next are empty unless trains are asked together
    kept_routes: np.ndarray  # (trains, 2, longest) VISIT


def new_dispatch_state(world: World, routed: bool = False, timed: bool = False) -> DispatchState:
    """If `routed`, no train moves without a route. If `timed`, none enters a cell before the route's time for it."""
    services, count = world.services, len(world.trains)
    trips = services["trip"]
    longest = 3 * int(trips[trips < UNREACHABLE].max(initial=0)) + min(len(world.nodes), 256)
    return DispatchState(
        statuses=records(TRAIN_STATUS, count, at=NONE, node=NONE, side=NONE, moved_at=world.clock["time"][0]),
        routes=records(VISIT, (count, longest)),
        offers=records(OFFER, 2),
        offered=records(VISIT, (2, longest)),
        order=np.lexsort((trips, services["pace"])).astype(np.int32),  # fast trains first, then short trips
        queue=np.zeros(count, np.int32),
        round=records(ROUND, 1, time=NONE, routed=routed, timed=timed, stop_repeat=1),
        actions=np.zeros(count, np.int8),
        requests=new_requests(world),
        kept_offers=records(OFFER, (0, 2)),
        kept_routes=records(VISIT, (0, 2, 0)),
    )


def with_kept_offers(dispatch: DispatchState) -> DispatchState:
    count, longest = dispatch.routes.shape
    return dispatch._replace(kept_offers=records(OFFER, (count, 2)), kept_routes=records(VISIT, (count, 2, longest)))


@inline
def first_step(world: World, train: int, side: int) -> tuple[int, int]:
    """The node that a choice enters first, and the leg on which it does so."""
    me = world.trains[train]
    if is_off_map(me):
        return (world.services[train].start if side == 0 else NONE), me.leg
    return world.nodes[me.node].exits[side], call_at(world, world.services[train], me.leg, me.node)[0]


@inline
def begin_route(world: World, train: int, route: np.ndarray) -> int:
    """A route starts in the cell that the train is in, if any. Returns its length so far."""
    me = world.trains[train]
    if is_off_map(me):
        return 0
    here = route[0]
    here.node, here.leg = me.node, call_at(world, world.services[train], me.leg, me.node)[0]
    here.time, here.dwell, here.leave_at = now(world), 1, 0
    return 1


@inner
def shortest_route(world: World, train: int, side: int, route: np.ndarray) -> int:
    """The shortest route by one side, and its length. If the target is out of reach, it ends after one cell."""
    node, leg = first_step(world, train, side)
    if node == NONE:
        return 0
    length = begin_route(world, train, route)
    while length < len(route):
        left = cells_left(world, leg, node)
        leg = call_at(world, world.services[train], leg, node)[0]
        route[length].node, route[length].leg = node, leg
        length += 1
        if left == 0 or left >= UNREACHABLE:
            break
        node = world.nodes[node].exits[shortest_side(world, leg, node)]
    return length


@inline
def estimate_times(world: World, train: int, route: np.ndarray, first: int, length: int) -> None:
    """Time a route from its next visit on, as if nothing were in the way."""
    time, pace = float(earliest_move(world, train)), world.services[train].pace
    leg = route[first - 1].leg if first > 0 else world.trains[train].leg
    for index in range(first, length):
        visit = route[index]
        visit.time = int(min(time + 0.999, UNREACHABLE))
        time += pace
        if visit.leg != leg:
            time, leg = max(time + 1, world.legs[visit.leg - 1].earliest_departure), visit.leg


@inline
def next_side(world: World, dispatch: DispatchState, train: int) -> int:
    """The side by which the train's route goes on, or NONE."""
    status = dispatch.statuses[train]
    if status.at + 1 >= status.length:
        return NONE
    if status.at == NONE:
        return 0
    return 1 if world.nodes[position(world, train)].exits[1] == dispatch.routes[train, status.at + 1].node else 0


@inline
def copy_visits(source: np.ndarray, first: int, count: int, target: np.ndarray) -> None:
    for index in range(count):
        target[index] = source[first + index]
