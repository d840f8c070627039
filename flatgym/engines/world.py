"""All that a dispatcher can know, as flat arrays. Engines advance it; observations, masks and planners read it."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from flatgym.core.errors import require
from flatgym.core.jit import NONE, UNREACHABLE, Record, inline, record, records
from flatgym.rail.network import LEFT, Journey, Network
from flatgym.scenarios.instance import Instance, Stop, Train

WAITING, READY_TO_DEPART, MALFUNCTION_OFF_MAP, MOVING, STOPPED, MALFUNCTION, DONE = range(7)  # Flatland's states

SERVICE = record(  # what the timetable says of a train
    start=np.int32,  # NONE if the train can never depart
    first_leg=np.int32,
    last_leg=np.int32,  # ends at the target
    earliest_departure=np.int64,
    latest_arrival=np.int64,
    cell_length=np.int64,  # Flatland's speeds are exact fractions; this is the train's denominator
    top_speed=np.int64,
    pace=np.float64,  # steps for a cell at top speed
    trip=np.int64,  # cells from the start to the target, or UNREACHABLE
    cancellation=np.float64,  # the penalty for never departing
    stranding=np.float64,  # the least penalty for being on the map at the step limit
)
LEG = record(  # the way to a train's next stop, or to its target
    goal=np.int32,  # a row of `distance` and `serves`
    earliest_departure=np.int64,
    latest_arrival=np.int64,
    earliest_end=np.int64,  # the stops still to come allow no earlier arrival at the target
    lateness=np.float64,  # the penalty for each step of arriving late
)
TRAIN = record(
    node=np.int32,  # NONE off the map
    state=np.int32,
    leg=np.int32,
    moved=np.bool_,  # it entered a cell in the last step
    deadlocked=np.bool_,
    exit_blocked=(np.int8, 2),
    speed=np.int64,
    progress=np.int64,  # through its cell; both in units of 1 / cell_length
    repair=np.int64,  # steps until it works again
    breakdowns=np.int64,
    leave_at=np.int64,  # the earliest departure from the stop it served last
    arrival=np.int64,
    reward=np.float64,  # Flatland's, for the last step
    total_reward=np.float64,
)
CLOCK = record(time=np.int64, limit=np.int64, over=np.bool_)


class World(NamedTuple):
    nodes: np.ndarray  # (nodes,) NODE
    distance: np.ndarray  # (goals, nodes) cells to the target by way of the stops to come, or UNREACHABLE
    serves: np.ndarray  # (goals, nodes) whether halting here serves the goal's stop
    services: np.ndarray  # (trains,) SERVICE
    legs: np.ndarray  # (legs,) LEG
    trains: np.ndarray  # (trains,) TRAIN; this and the next two change
    occupant: np.ndarray  # (resources,) a train, or NONE
    clock: np.ndarray  # (1,) CLOCK


def new_world(instance: Instance) -> World:
    network, penalties = instance.network, instance.penalties
    goals: dict[Journey, int] = {}
    legs: list[tuple] = []
    services, speeds = [], []
    for train in instance.trains:
        start = network.node(train.start)
        if start != NONE and network.nodes["exits"][start, LEFT] == NONE:
            start = NONE
        stops = _reachable_stops(network, start, train)
        journey = _journey(stops, train)
        first_leg = len(legs)
        for call, stop in enumerate([*stops, Stop(train.targets, 0, train.latest_arrival)]):
            goal = goals.setdefault(journey[call:], len(goals))
            end = _earliest_end(network, stops[call:], train)
            lateness = penalties.intermediate_late_arrival_penalty_factor if call < len(stops) else 1.0
            legs.append((goal, stop.earliest_departure, stop.latest_arrival, end, lateness))
        speed = train.speed if train.start_speed is None else train.start_speed
        require(train.speed > 0, "a train's top speed", train.speed, "above 0")
        length = math.lcm(train.speed.denominator, speed.denominator, 1 if instance.unsupported is None else 100)
        require(length < 2**62, "a train's speed", train.speed, "a simpler fraction")
        trip = UNREACHABLE if start == NONE else network.distances(journey)[start]
        window = train.earliest_departure, train.latest_arrival
        motion = length, int(train.speed * length), 1 / train.speed
        services.append((start, first_leg, len(legs) - 1, *window, *motion, trip, *_failure_costs(instance, train)))
        speeds.append(int(speed * length))

    timetable = np.array(services, SERVICE)
    if (timetable["start"] == NONE).any():
        warnings.warn("some trains face a direction that their cell lacks, and can never depart", stacklevel=1)
    distance = np.stack([network.distances(journey) for journey in goals])
    serves = np.zeros(distance.shape, np.bool_)
    for journey, goal in goals.items():
        serves[goal, list(journey[0])] = distance[goal, list(journey[0])] < UNREACHABLE
    return World(
        nodes=network.nodes,
        distance=distance,
        serves=serves,
        services=timetable,
        legs=np.array(legs, LEG),
        trains=records(TRAIN, len(services), node=NONE, leg=timetable["first_leg"], speed=speeds, arrival=NONE),
        occupant=np.full(network.num_resources, NONE, np.int32),
        clock=records(CLOCK, 1, limit=instance.step_limit),
    )


def _failure_costs(instance: Instance, train: Train) -> tuple[float, float]:
    """Flatland charges a cancelled train for the time of its direct path, both ends included."""
    penalties, start = instance.penalties, instance.network.node(train.start)
    cells = UNREACHABLE if start == NONE else int(instance.network.distances((train.targets,))[start])
    steps = -(-(cells + 1) * train.speed.denominator // train.speed.numerator) if cells < UNREACHABLE else 0
    cancellation = penalties.cancellation_factor * (steps + penalties.cancellation_time_buffer)
    return cancellation, penalties.target_not_reached_minimum_penalty


def _journey(stops: list[Stop], train: Train) -> Journey:
    return (*(stop.platforms for stop in stops), train.targets)


def _reachable_stops(network: Network, start: int, train: Train) -> list[Stop]:
    """Routes skip a stop that cannot be served on the way to the target."""

    def feasible(stops: list[Stop]) -> bool:
        return start != NONE and network.distances(_journey(stops, train))[start] < UNREACHABLE

    if not train.stops or feasible(list(train.stops)):
        return list(train.stops)
    kept: list[Stop] = []
    for stop in train.stops:
        if feasible([*kept, stop]):
            kept.append(stop)
    return kept


def _earliest_end(network: Network, stops: list[Stop], train: Train) -> int:
    ends = [0]
    for call, stop in enumerate(stops):
        cells = int(network.distances(_journey(stops[call:], train))[list(stop.platforms)].min())
        ends.append(stop.earliest_departure + int((cells - 1) / train.speed))
    return max(ends)


@inline
def now(world: World) -> int:
    return world.clock[0].time


@inline
def is_off_map(train: Record) -> bool:
    """Not departed yet."""
    return train.state < MOVING


@inline
def position(world: World, train: int) -> int:
    """The train's node, or its start while it is off the map."""
    return world.services[train].start if is_off_map(world.trains[train]) else world.trains[train].node


@inline
def cells_left(world: World, leg: int, node: int) -> int:
    return UNREACHABLE if node == NONE else world.distance[world.legs[leg].goal, node]


@inline
def cells_to_go(world: World, train: int) -> int:
    if world.trains[train].state == DONE:
        return 0
    return cells_left(world, world.trains[train].leg, position(world, train))


@inline
def call_at(world: World, service: Record, leg: int, node: int) -> tuple[int, int]:
    """The leg that follows a visit to a node, and the earliest departure from it. A new leg means a halt."""
    leave_at = 0
    while leg < service.last_leg and world.serves[world.legs[leg].goal, node]:
        leave_at = max(leave_at, world.legs[leg].earliest_departure)
        leg += 1
    return leg, leave_at


@inline
def shortest_side(world: World, leg: int, node: int) -> int:
    exits = world.nodes[node].exits
    return 1 if cells_left(world, leg, exits[1]) < cells_left(world, leg, exits[0]) else 0


@inline
def steps_to_cross(service: Record, progress: int) -> int:
    """Steps at top speed until a train leaves a cell in which it has made this progress."""
    return (service.cell_length - progress + service.top_speed - 1) // service.top_speed


@inline
def earliest_move(world: World, train: int) -> int:
    """The first step in which the train could enter its next cell, or the map."""
    me, service = world.trains[train], world.services[train]
    working = now(world) + me.repair
    if is_off_map(me):
        return max(working + 1 + (me.state == WAITING), service.earliest_departure + 1)
    leg, leave_at = call_at(world, service, me.leg, me.node)
    return max(working + (leg != me.leg) + steps_to_cross(service, me.progress), leave_at, me.leave_at)


@inline
def earliest_arrival(world: World, train: int) -> int:
    """When the train would arrive with nothing in its way, or UNREACHABLE. Halts count only by their windows."""
    me, cells = world.trains[train], cells_to_go(world, train)
    if me.state == DONE:
        return me.arrival
    if cells >= UNREACHABLE:
        return UNREACHABLE
    after_next = cells if is_off_map(me) else max(cells - 1, 0)
    by_track = earliest_move(world, train) + int(after_next * world.services[train].pace + 0.999)
    return max(by_track, world.legs[me.leg].earliest_end)
