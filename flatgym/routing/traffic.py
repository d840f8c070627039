"""Who holds each stretch of track and who is waiting for it. Observations and the `blocking` reward read this."""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, inner, kernel, record, records
from flatgym.engines.world import World, call_at, earliest_arrival, earliest_move, is_off_map, now, shortest_side
from flatgym.routing.routes import DispatchState

TRACK = record(routes=np.int32, clear_at=np.int32, price=np.float32)  # the routes that will enter a node
USER = record(train=np.int32, after=np.int32)  # its shortest trip enters a node this many steps after departing
TRAFFIC_COUNTS = record(time=np.int64, routes_set=np.int64, under_way=np.int32, ready=np.int32, to_come=np.int32)


class Traffic(NamedTuple):
    trips: np.ndarray  # each train's shortest trip after its start, as nodes, end to end
    first_of_trip: np.ndarray  # (trains + 1,)
    users: np.ndarray  # USER, by node
    first_user: np.ndarray  # (nodes + 2,) shifted by one, so that NONE has no users
    tracks: np.ndarray  # (nodes + 1,) TRACK; the spare last entry answers for NONE
    ready_at: (
        np.ndarray
    )  # (trains,) when a train with no route could depart; UNREACHABLE if it has, or cannot arrive in time
    delays: np.ndarray  # (2, trains) scratch space
    counts: np.ndarray  # (1,) TRAFFIC_COUNTS


def new_traffic(world: World) -> Traffic:
    services, count = world.services, len(world.trains)
    lengths = np.where(services["trip"] < UNREACHABLE, services["trip"], 0)
    first_of_trip = np.concatenate([[0], np.cumsum(lengths)])
    trips = np.zeros(first_of_trip[-1], np.int32)
    _walk_trips(world, first_of_trip, trips)
    train = np.repeat(np.arange(count), lengths)
    after = (np.arange(len(trips)) - first_of_trip[train] + 1) * services["pace"][train]
    by_node = np.argsort(trips, kind="stable")
    return Traffic(
        trips=trips,
        first_of_trip=first_of_trip,
        users=records(USER, len(trips), train=train[by_node], after=after[by_node]),
        first_user=np.searchsorted(trips[by_node], np.arange(-1, len(world.nodes) + 1)),
        tracks=records(TRACK, len(world.nodes) + 1),
        ready_at=np.zeros(count, np.int32),
        delays=np.zeros((2, count), np.int32),
        counts=records(TRAFFIC_COUNTS, 1, time=NONE),
    )


@kernel
def _walk_trips(world: World, first_of_trip: np.ndarray, trips: np.ndarray) -> None:
    for train in range(len(world.trains)):
        service = world.services[train]
        node, leg = service.start, service.first_leg
        for index in range(first_of_trip[train], first_of_trip[train + 1]):
            leg = call_at(world, service, leg, node)[0]
            node = trips[index] = world.nodes[node].exits[shortest_side(world, leg, node)]


@inner
def survey_traffic(traffic: Traffic, world: World, dispatch: DispatchState) -> None:
    """Bring the picture up to date, unless nothing has changed."""
    counts = traffic.counts[0]
    if counts.time == now(world) and counts.routes_set == dispatch.round[0].routes_set:
        return
    counts.time, counts.routes_set = now(world), dispatch.round[0].routes_set
    counts.under_way = counts.ready = counts.to_come = 0
    for track in traffic.tracks:
        track.routes, track.clear_at, track.price = 0, 0, 0.0
    for train in range(len(world.trains)):
        status = dispatch.statuses[train]
        traffic.ready_at[train] = UNREACHABLE
        if status.length > 0:
            counts.under_way += 1
            next_move, pace = earliest_move(world, train), world.services[train].pace
            for index in range(max(status.at + 1, 1), status.length):
                visit = dispatch.routes[train, index]
                time = visit.time if dispatch.round[0].timed else next_move + int((index - status.at - 1) * pace)
                track = traffic.tracks[visit.node]
                track.routes += 1
                track.clear_at = max(track.clear_at, time)
        elif is_off_map(world.trains[train]) and earliest_arrival(world, train) <= world.clock[0].limit:
            traffic.ready_at[train] = earliest_move(world, train)
            counts.ready += traffic.ready_at[train] <= now(world) + 1
            counts.to_come += traffic.ready_at[train] > now(world) + 1
