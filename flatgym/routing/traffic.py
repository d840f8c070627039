"""Who holds each stretch of track and who is waiting for it. Observations and the `blocking` reward read this."""

from typing import NamedTuple

import numpy as np

from flatgym.core.bitsets import new_bitsets, set_member
from flatgym.core.jit import NONE, UNREACHABLE, inline, inner, kernel, record, records
from flatgym.engines.world import World, call_at, earliest_arrival, earliest_move, is_off_map, now, shortest_side
from flatgym.routing.routes import DispatchState

TRACK = record(routes=np.int32, clear_at=np.int32, price=np.float32)  # the routes that will enter a node
USER = record(  # a train whose shortest trip enters a node
    train=np.int32,
    after=np.int32,  # steps from departing
    pace=np.float64,
)
TRAFFIC_COUNTS = record(
    time=np.int64,  # this and the next two: as of the last survey
    routes_set=np.int64,
    routes_added=np.int64,
    under_way=np.int32,
    ready=np.int32,
    to_come=np.int32,
)


class Traffic(NamedTuple):
    trips: np.ndarray  # each train's shortest trip after its start, as nodes, end to end
    first_of_trip: np.ndarray  # (trains + 1,)
    users: np.ndarray  # USER, by node, and the fastest first
    first_user: np.ndarray  # (nodes + 2,) shifted by one, so that NONE has no users
    user_sets: np.ndarray  # (nodes + 1, words) the same trains as bitsets; the spare last one answers for NONE
    tracks: np.ndarray  # (nodes + 1,) TRACK; the spare last entry answers for NONE
    ready_at: np.ndarray  # (trains,) when it could depart; UNREACHABLE if it has a route, or cannot arrive in time
    has_route: np.ndarray  # (trains,) whether `tracks` counts a route of this train
    ready_set: np.ndarray  # (words,) the trains that could depart in the next step
    delays: np.ndarray  # (2, trains) scratch space, all 0 between uses
    scratch_sets: np.ndarray  # (3, words)
    counts: np.ndarray  # (1,) TRAFFIC_COUNTS


def new_traffic(world: World) -> Traffic:
    services, count = world.services, len(world.trains)
    lengths = np.where(services["trip"] < UNREACHABLE, services["trip"], 0)
    first_of_trip = np.concatenate([[0], np.cumsum(lengths)])
    trips = np.zeros(first_of_trip[-1], np.int32)
    user_sets = new_bitsets(len(world.nodes) + 1, count)
    _walk_trips(world, first_of_trip, trips, user_sets)
    train = np.repeat(np.arange(count), lengths)
    pace, speed_rank = services["pace"][train], np.argsort(np.argsort(services["pace"]))
    after = (np.arange(len(trips)) - first_of_trip[train] + 1) * pace
    by_node = np.argsort(trips.astype(np.int64) * count + speed_rank[train])
    return Traffic(
        trips=trips,
        first_of_trip=first_of_trip,
        users=records(USER, len(trips), train=train[by_node], after=after[by_node], pace=pace[by_node]),
        first_user=np.searchsorted(trips[by_node], np.arange(-1, len(world.nodes) + 1)),
        user_sets=user_sets,
        tracks=records(TRACK, len(world.nodes) + 1),
        ready_at=np.zeros(count, np.int32),
        has_route=np.zeros(count, np.bool_),
        ready_set=new_bitsets(1, count)[0],
        delays=np.zeros((2, count), np.int32),
        scratch_sets=new_bitsets(3, count),
        counts=records(TRAFFIC_COUNTS, 1, time=NONE),
    )


@kernel
def _walk_trips(world: World, first_of_trip: np.ndarray, trips: np.ndarray, user_sets: np.ndarray) -> None:
    for train in range(len(world.trains)):
        service = world.services[train]
        node, leg = service.start, service.first_leg
        for index in range(first_of_trip[train], first_of_trip[train + 1]):
            leg = call_at(world, service, leg, node)[0]
            node = trips[index] = world.nodes[node].exits[shortest_side(world, leg, node)]
            set_member(user_sets[node], train, True)


@inline
def survey_traffic(traffic: Traffic, world: World, dispatch: DispatchState) -> None:
    """Bring the picture up to date. Within a step, that mostly means adding the route of a train that departs."""
    counts, round_ = traffic.counts[0], dispatch.round[0]
    changes = round_.routes_set - counts.routes_set
    if counts.time != now(world) or changes != round_.routes_added - counts.routes_added:
        _survey_afresh(traffic, world, dispatch)
    elif changes > 0:
        for train in dispatch.queue[: round_.served]:
            if dispatch.statuses[train].length > 0 and not traffic.has_route[train]:
                _count_waiting(traffic, world, train, -1)
                _count_route(traffic, world, dispatch, train)
    counts.time, counts.routes_set, counts.routes_added = now(world), round_.routes_set, round_.routes_added


@inner
def _survey_afresh(traffic: Traffic, world: World, dispatch: DispatchState) -> None:
    counts = traffic.counts[0]
    counts.under_way = counts.ready = counts.to_come = 0
    for word in range(len(traffic.ready_set)):
        traffic.ready_set[word] = 0
    for node in range(len(traffic.tracks)):
        track = traffic.tracks[node]
        track.routes, track.clear_at, track.price = 0, 0, 0.0
    for train in range(len(world.trains)):
        traffic.ready_at[train], traffic.has_route[train] = UNREACHABLE, False
        if dispatch.statuses[train].length > 0:
            _count_route(traffic, world, dispatch, train)
        elif is_off_map(world.trains[train]) and earliest_arrival(world, train) <= world.clock[0].limit:
            traffic.ready_at[train] = earliest_move(world, train)
            _count_waiting(traffic, world, train, 1)


@inline
def _count_waiting(traffic: Traffic, world: World, train: int, change: int) -> None:
    if traffic.ready_at[train] <= now(world) + 1:
        traffic.counts[0].ready += change
        set_member(traffic.ready_set, train, change > 0)
    elif traffic.ready_at[train] < UNREACHABLE:
        traffic.counts[0].to_come += change


@inline
def _count_route(traffic: Traffic, world: World, dispatch: DispatchState, train: int) -> None:
    traffic.counts[0].under_way += 1
    traffic.ready_at[train], traffic.has_route[train] = UNREACHABLE, True
    at, length, timed = dispatch.statuses[train].at, dispatch.statuses[train].length, dispatch.round[0].timed
    next_move, pace = earliest_move(world, train), world.services[train].pace
    for index in range(max(at + 1, 1), length):
        visit = dispatch.routes[train, index]
        track = traffic.tracks[visit.node]
        track.routes += 1
        track.clear_at = max(track.clear_at, visit.time if timed else next_move + int((index - at - 1) * pace))
