"""All that a dispatcher can know, as flat arrays. Engines advance it; observations, masks and planners read it."""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flatgym.core.errors import require
from flatgym.core.jit import NONE, UNREACHABLE, Record, inline, record, records
from flatgym.engines.journeys import (
    earliest_ends,
    journey_of,
    reachable_stops,
    require_room,
    stops_behind,
    stops_served,
)
from flatgym.rail.network import LEFT, Journey
from flatgym.scenarios.instance import DONE as DONE
from flatgym.scenarios.instance import MALFUNCTION as MALFUNCTION
from flatgym.scenarios.instance import MALFUNCTION_OFF_MAP as MALFUNCTION_OFF_MAP
from flatgym.scenarios.instance import MOVING as MOVING
from flatgym.scenarios.instance import READY_TO_DEPART as READY_TO_DEPART
from flatgym.scenarios.instance import STOPPED as STOPPED
from flatgym.scenarios.instance import WAITING as WAITING
from flatgym.scenarios.instance import Instance, Penalties, Stop, Train

SERVICE = record(  # what the timetable says of a train
    start=np.int32,  # NONE if the train can never depart
    first_leg=np.int32,
    last_leg=np.int32,  # ends at the target
    earliest_departure=np.int64,
    latest_arrival=np.int64,
    cell_length=np.int64,  # Flatland's speeds are exact fractions; this is the train's denominator
    top_speed=np.int64,
    acceleration=np.int64,  # the speed gained in a step, up to the top speed
    braking=np.int64,  # the speed lost in a step of STOP, likewise
    pace=np.float64,  # steps for a cell at top speed
    trip=np.int64,  # cells from the start to the target, or UNREACHABLE
    cancellation=np.float64,  # the penalty for never departing
    stranding=np.float64,  # the least penalty for being on the map at the step limit
    collision=np.float64,  # the penalty for a forced stop, to be multiplied by the speed in cells a step
)
LEG = record(  # the way to a train's next stop, or to its target
    goal=np.int32,  # a row of `distance` and `serves`
    earliest_departure=np.int64,
    latest_arrival=np.int64,
    earliest_end=np.int64,  # the stops still to come allow no earlier arrival at the target
    lateness=np.float64,  # the penalty for each step of arriving late
    earliness=np.float64,  # the penalty for each step of leaving the stop early
    skipping=np.float64,  # the penalty for not serving the stop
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
    """The world at the instance's time. In mid-episode, `settle_mirrored_step` completes it with the deadlocks."""
    require_room(instance)
    network, penalties = instance.network, instance.penalties
    goals: dict[Journey, int] = {}
    legs: list[tuple] = []
    services, speeds, calls = [], [], []
    first_exits = network.nodes["exits"][:, LEFT]
    costs = penalties.target_not_reached_minimum_penalty, penalties.collision_factor
    for train, (speed, motion) in zip(instance.trains, _motions(instance), strict=True):
        node = network.node(train.start)
        start = node if node != NONE and first_exits.item(node) != NONE else NONE
        direct = UNREACHABLE if node == NONE else network.distances((train.targets,)).item(node)
        first_leg, trip, stops = len(legs), direct, []
        if train.stops and (stops := reachable_stops(network, start, train)):
            legs += _legs_to_stops(instance, train, stops, goals)
            trip = network.distances(journey_of(stops, train)).item(start)
        legs.append((goals.setdefault((train.targets,), len(goals)), 0, train.latest_arrival, 0, 1.0, 0.0, 0.0))
        window = math.ceil(train.earliest_departure), train.latest_arrival
        trip, cancellation = UNREACHABLE if start == NONE else trip, _cancellation(penalties, direct, *motion[:2])
        services.append((start, first_leg, len(legs) - 1, *window, *motion, trip, cancellation, *costs))
        speeds.append(speed)
        calls.append(stops)

    timetable = np.array(services, SERVICE)
    if (timetable["start"] == NONE).any():
        warnings.warn("some trains face a direction that their cell lacks, and can never depart", stacklevel=1)
    distance = np.array([network.distances(journey) for journey in goals])
    serves = np.zeros(distance.shape, np.bool_)
    platforms = tuple(zip(*((goal, node) for journey, goal in goals.items() for node in journey[0]), strict=True))
    if platforms:
        serves[platforms] = distance[platforms] < UNREACHABLE
    world = World(
        nodes=network.nodes,
        distance=distance,
        serves=serves,
        services=timetable,
        legs=np.array(legs, LEG),
        trains=records(TRAIN, len(services), node=NONE, leg=timetable["first_leg"], speed=speeds, arrival=NONE),
        occupant=np.full(network.num_resources, NONE, np.int32),
        clock=records(CLOCK, 1, time=instance.time, limit=instance.step_limit),
    )
    for index in range(len(instance.states)):
        _place(world, instance, index, calls[index])
    return world


def has_gradual_speed(world: World) -> bool:
    """Whether some train needs more than one step to reach its top speed, or to stop from it."""
    services = world.services
    return bool((np.minimum(services["acceleration"], services["braking"]) < services["top_speed"]).any())


def _legs_to_stops(instance: Instance, train: Train, stops: list[Stop], goals: dict[Journey, int]) -> list[tuple]:
    """The train's rows of LEG, all but the last. Each new rest of a journey is added to `goals`."""
    legs, journey, penalties = [], journey_of(stops, train), instance.penalties
    ends = earliest_ends(instance.network, stops, train)
    costs = (
        penalties.intermediate_late_arrival_penalty_factor,
        penalties.intermediate_early_departure_penalty_factor,
        penalties.intermediate_not_served_penalty,
    )
    for call, stop in enumerate(stops):
        window = math.ceil(stop.earliest_departure), stop.latest_arrival
        legs.append((goals.setdefault(journey[call:], len(goals)), *window, ends[call], *costs))
    return legs


def _motions(instance: Instance) -> Iterator[tuple[int, tuple]]:
    """Each train's present speed, and its fields of SERVICE from `cell_length` to `pace`."""
    known: dict[tuple, tuple[int, tuple]] = {}  # arithmetic on fractions is slow, and so is hashing them
    for index, train in enumerate(instance.trains):
        parts = instance.states[index].progress.denominator if instance.states else 1
        key = id(train.speed), id(train.start_speed), parts
        if key not in known:
            known[key] = _motion(instance, train, parts)
        yield known[key]


def _motion(instance: Instance, train: Train, parts: int) -> tuple[int, tuple]:
    """`parts` is the denominator of the train's progress through its cell."""
    require(train.speed.numerator > 0, "a train's top speed", train.speed, "above 0")
    speed = train.speed if train.start_speed is None else train.start_speed
    ratios = [rate.as_integer_ratio() for rate in (speed, train.speed, instance.acceleration, instance.braking)]
    length = math.lcm(*[below for _, below in ratios], parts, 100 if instance.unsupported else 1)
    require(length < 2**62, "a train's speed", train.speed, "a simpler fraction")
    present, top, gain, loss = (above * length // below for above, below in ratios)
    return present, (length, top, min(gain, top), min(loss, top), length / top)


def _cancellation(penalties: Penalties, cells: int, cell_length: int, top_speed: int) -> float:
    """Flatland charges a cancelled train for the time of its direct path, both ends included."""
    steps = -(-(cells + 1) * cell_length // top_speed) if cells < UNREACHABLE else 0
    return penalties.cancellation_factor * (steps + penalties.cancellation_time_buffer)


def _place(world: World, instance: Instance, index: int, stops: list[Stop]) -> None:
    """Put a train where it is in an episode that is under way."""
    me, service, state = world.trains[index], world.services[index], instance.states[index]
    me.state, me.node, me.arrival = state.state, state.node, state.arrival
    me.repair, me.breakdowns = state.repair, state.breakdowns
    me.progress = int(state.progress * int(service.cell_length))
    if state.state >= MOVING:
        me.leg += stops_behind(instance.network, int(service.start), stops, instance.trains[index], state)
        if served := stops_served(stops, state):
            me.leave_at = world.legs[service.first_leg + served - 1].earliest_departure
    if state.node != NONE:
        world.occupant[world.nodes[state.node].resource] = index


@inline
def now(world: World) -> int:
    return world.clock[0].time


@inline
def crowd(world: World) -> int:
    """The trains that have not arrived."""
    count = 0
    for train in world.trains:
        count += train.state != DONE
    return count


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
    return 1 if exits[1] != NONE and cells_left(world, leg, exits[1]) < cells_left(world, leg, exits[0]) else 0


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
