"""Who holds each stretch of track and who is waiting for it. Observations and the `blocking` reward read this."""

from typing import NamedTuple

import numpy as np

from flatgym.dispatch.desk import Desk
from flatgym.jit import FAR, NONE, inner, kernel, record, records
from flatgym.world import World, call_at, earliest_arrival, earliest_move, is_off_map, now, shortest_side

TRACK = record(routes=np.int32, clear_at=np.int32, price=np.float32)  # the routes that will enter a node
USER = record(train=np.int32, after=np.int32)  # its shortest trip enters a node this many steps after departing
CENSUS = record(time=np.int64, routes_set=np.int64, under_way=np.int32, ready=np.int32, to_come=np.int32)


class Traffic(NamedTuple):
    trips: np.ndarray  # each train's shortest trip after its start, as nodes, end to end
    first_of_trip: np.ndarray  # (trains + 1,)
    users: np.ndarray  # USER, by node
    first_user: np.ndarray  # (nodes + 2,) shifted by one, so that NONE has no users
    tracks: np.ndarray  # (nodes + 1,) TRACK; the spare last entry answers for NONE
    ready_at: np.ndarray  # (trains,) when a train with no route could depart; FAR if it has, or cannot arrive in time
    delays: np.ndarray  # (2, trains) scratch space
    census: np.ndarray  # (1,) CENSUS


def new_traffic(world: World) -> Traffic:
    services, count = world.services, len(world.trains)
    lengths = np.where(services["trip"] < FAR, services["trip"], 0)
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
        census=records(CENSUS, 1, time=NONE),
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
def survey_traffic(traffic: Traffic, world: World, desk: Desk) -> None:
    """Bring the picture up to date, unless nothing has changed."""
    census = traffic.census[0]
    if census.time == now(world) and census.routes_set == desk.round[0].routes_set:
        return
    census.time, census.routes_set = now(world), desk.round[0].routes_set
    census.under_way = census.ready = census.to_come = 0
    for track in traffic.tracks:
        track.routes, track.clear_at, track.price = 0, 0, 0.0
    for train in range(len(world.trains)):
        duty = desk.duties[train]
        traffic.ready_at[train] = FAR
        if duty.length > 0:
            census.under_way += 1
            next_move, pace = earliest_move(world, train), world.services[train].pace
            for index in range(max(duty.at + 1, 1), duty.length):
                visit = desk.routes[train, index]
                time = visit.time if desk.round[0].timed else next_move + int((index - duty.at - 1) * pace)
                track = traffic.tracks[visit.node]
                track.routes += 1
                track.clear_at = max(track.clear_at, time)
        elif is_off_map(world.trains[train]) and earliest_arrival(world, train) <= world.clock[0].limit:
            traffic.ready_at[train] = earliest_move(world, train)
            census.ready += traffic.ready_at[train] <= now(world) + 1
            census.to_come += traffic.ready_at[train] > now(world) + 1
