"""Flatland's `DefaultRewards`, compiled. The terms add up in Flatland's order, so that even the rounding agrees."""

from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, Record, inline, inner, record, records
from flatgym.engines.world import DONE, STOPPED, World, is_off_map, now
from flatgym.scenarios.instance import Instance, Penalties, TrainState

PLATFORM = record(  # one node at which a train may serve one of its stops
    stop=np.int32,
    node=np.int32,
    earliest_departure=np.int64,
    latest_arrival=np.int64,
    present=np.bool_,  # the train is here now
    entered=np.int64,  # an arrival and a departure that are not paired yet, or NONE
    left=np.int64,
    halted=np.bool_,
    late=np.float64,  # the penalties of the best visit so far
    early=np.float64,
)
LOSS = record(  # a train's penalties by cause, as positive numbers
    late_at_target=np.float64,  # also of a train that is still on the map at the step limit
    late_at_stops=np.float64,
    early_departure=np.float64,
    stops_missed=np.float64,
    cancelled=np.float64,
    collisions=np.float64,
    other=np.float64,  # all that a rewards class of the user's own charges
)


class Scoring(NamedTuple):
    penalties: Penalties
    platforms: np.ndarray  # (platforms,) PLATFORM, by train and stop
    first_platform: np.ndarray  # (trains + 1,)
    starts: np.ndarray  # (trains,) nodes; unlike a service's start, also those with no way out
    losses: np.ndarray  # (trains,) LOSS


def new_scoring(instance: Instance) -> Scoring:
    rows, first = [], [0]
    for train in instance.trains:
        for index, stop in enumerate(train.stops):
            unvisited = stop.earliest_departure, stop.latest_arrival, False, NONE, NONE, False, -np.inf, 0.0
            rows += [(index, node, *unvisited) for node in stop.platforms or (UNREACHABLE,)]
        first.append(len(rows))
    platforms, penalties = np.array(rows, PLATFORM), Penalties(*map(float, instance.penalties))
    for handle, state in enumerate(instance.states):
        for platform in platforms[first[handle] : first[handle + 1]]:
            _recall_visits(penalties, platform, state)
    starts = np.array([instance.network.node(train.start) for train in instance.trains], np.int32)
    return Scoring(penalties, platforms, np.array(first), starts, records(LOSS, len(starts)))


def _recall_visits(penalties: Penalties, platform: Record, state: TrainState) -> None:
    platform.present = platform.node == state.node
    if visits := state.visits.get(platform.node):
        platform.halted = visits.halted
        for entered, left in zip_longest(visits.arrivals, visits.departures, fillvalue=NONE):
            platform.entered, platform.left = entered, left
            if NONE not in (entered, left):
                _close_visit(penalties, platform, left)


@inline
def note_visit(scoring: Scoring, world: World, train: int) -> None:
    """Flatland pairs the nth arrival with the nth departure, even where a save has lost the first arrival."""
    me = world.trains[train]
    for index in range(scoring.first_platform[train], scoring.first_platform[train + 1]):
        platform = scoring.platforms[index]
        present = platform.node == me.node
        platform.halted |= present and me.state == STOPPED
        if present != platform.present:
            platform.present = present
            if present:
                platform.entered = now(world)
            else:
                platform.left = now(world)
            if platform.entered != NONE and platform.left != NONE:
                _close_visit(scoring.penalties, platform, platform.left)


@inline
def _close_visit(penalties: Penalties, platform: Record, left: int) -> None:
    late = penalties.intermediate_late_arrival_penalty_factor * min(platform.latest_arrival - platform.entered, 0)
    early = penalties.intermediate_early_departure_penalty_factor * min(left - platform.earliest_departure, 0)
    if late + early > platform.late + platform.early:
        platform.late, platform.early = late, early
    platform.entered = platform.left = NONE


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

    loss = scoring.losses[train]
    if is_off_map(me):
        loss.cancelled -= reward
    else:
        loss.late_at_target -= reward
    loss.stops_missed -= unserved
    loss.late_at_stops -= late
    loss.early_departure -= early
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
