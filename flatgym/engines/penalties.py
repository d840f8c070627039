"""Flatland's `DefaultRewards`, compiled. The terms add up in Flatland's order, so that even the rounding agrees."""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, Record, inline, inner, record, records
from flatgym.engines.world import DONE, STOPPED, World, is_off_map, now
from flatgym.scenarios.instance import Instance, Penalties

PLATFORM = record(  # one node at which a train may serve one of its stops
    stop=np.int32,
    node=np.int32,
    earliest_departure=np.int64,
    latest_arrival=np.int64,
    entered=np.int64,  # NONE while the train is elsewhere
    halted=np.bool_,
    late=np.float64,  # the penalties of the best visit so far
    early=np.float64,
)


class Scoring(NamedTuple):
    penalties: Penalties
    platforms: np.ndarray  # (platforms,) PLATFORM, by train and stop
    first_platform: np.ndarray  # (trains + 1,)
    starts: np.ndarray  # (trains,) nodes; unlike a service's start, also those with no way out


def new_scoring(instance: Instance) -> Scoring:
    rows, first = [], [0]
    for train in instance.trains:
        for index, stop in enumerate(train.stops):
            window = stop.earliest_departure, stop.latest_arrival
            rows += [(index, node, *window, NONE, False, -np.inf, 0.0) for node in stop.platforms or (UNREACHABLE,)]
        first.append(len(rows))
    platforms = np.array(rows, PLATFORM) if rows else records(PLATFORM, 0)
    starts = np.array([instance.network.node(train.start) for train in instance.trains], np.int32)
    return Scoring(Penalties(*map(float, instance.penalties)), platforms, np.array(first), starts)


@inline
def note_visit(scoring: Scoring, world: World, train: int) -> None:
    me = world.trains[train]
    for index in range(scoring.first_platform[train], scoring.first_platform[train + 1]):
        platform = scoring.platforms[index]
        if platform.node == me.node:
            platform.halted |= me.state == STOPPED
            if platform.entered == NONE:
                platform.entered = now(world)
        elif platform.entered != NONE:
            _close_visit(scoring.penalties, platform, now(world))


@inline
def _close_visit(penalties: Penalties, platform: Record, left: int) -> None:
    late = penalties.intermediate_late_arrival_penalty_factor * min(platform.latest_arrival - platform.entered, 0)
    early = penalties.intermediate_early_departure_penalty_factor * min(left - platform.earliest_departure, 0)
    if late + early > platform.late + platform.early:
        platform.late, platform.early = late, early
    platform.entered = NONE


@inner
def final_reward(scoring: Scoring, world: World, train: int) -> float:
    """What a train gets when it arrives, or when the episode ends without it."""
    me, service, penalties = world.trains[train], world.services[train], scoring.penalties
    if me.state == DONE:
        reward = float(min(service.latest_arrival - me.arrival, 0))
    elif is_off_map(me):
        trip = _travel_time(world, service, scoring.starts[train])
        reward = -penalties.cancellation_factor * (trip + penalties.cancellation_time_buffer)
    else:
        delay = service.latest_arrival - now(world) - _travel_time(world, service, me.node)
        reward = min(-penalties.target_not_reached_minimum_penalty, float(delay))

    unserved = late = early = 0.0
    index, end = scoring.first_platform[train], scoring.first_platform[train + 1]
    while index < end:
        stop, best_late, best_early = scoring.platforms[index].stop, -np.inf, 0.0
        while index < end and scoring.platforms[index].stop == stop:
            platform = scoring.platforms[index]
            if platform.entered != NONE:
                _close_visit(penalties, platform, UNREACHABLE)
            if platform.halted and platform.late + platform.early > best_late + best_early:
                best_late, best_early = platform.late, platform.early
            index += 1
        if best_late == -np.inf:
            unserved -= penalties.intermediate_not_served_penalty
        else:
            late += best_late
            early += best_early
    return reward + unserved + late + early


@inline
def _travel_time(world: World, service: Record, node: int) -> int:
    """Flatland counts both ends of the direct path, and nothing if there is none."""
    cells = UNREACHABLE if node == NONE else world.distance[world.legs[service.last_leg].goal, node]
    steps = spare = 0
    for _ in range(cells + 1 if cells < UNREACHABLE else 0):  # cell by cell, as a product could overflow
        needed = (service.cell_length - spare + service.top_speed - 1) // service.top_speed
        spare += needed * service.top_speed - service.cell_length
        steps += needed
    return steps
