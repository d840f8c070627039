"""What a local view lacks: the train's timetable, and what each choice's whole route would mean for it and others."""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, inline, inner
from flatgym.engines.world import World, cells_to_go, earliest_arrival, is_off_map, now
from flatgym.observations.observer import Partition, put, squash
from flatgym.routing.hold_ups import hold_ups
from flatgym.routing.routes import DispatchState
from flatgym.routing.traffic import Traffic, survey_traffic

FINE = 15.0  # steps; "fine" features resolve the last moments before a deadline


class TrainFacts(NamedTuple):
    off_map: float
    at_fork: float
    speed: float
    repair: float
    clock: float
    trip: float
    is_due: float
    due_slack: float
    due_slack_fine: float
    limit_slack: float
    limit_slack_fine: float
    clears_in: float
    under_way: float
    ready: float
    to_come: float


class ChoiceFacts(NamedTuple):
    allowed: float
    reaches: float
    is_current: float
    detour: float
    delay: float
    delay_fine: float
    lead: float
    due_slack: float
    limit_slack: float
    limit_slack_fine: float
    shared: float
    contested: float
    behind: float
    waiting_along: float
    waiting_against: float
    holds_up_along: float
    holds_up_against: float
    holds_up_later: float


TRAIN_FACTS, CHOICE_FACTS = len(TrainFacts._fields), len(ChoiceFacts._fields)
FACTS = TRAIN_FACTS + 2 * CHOICE_FACTS  # the train's, the left choice's, the right choice's
FACT_NAMES = (*TrainFacts._fields, *(f"{side}_{name}" for side in ("left", "right") for name in ChoiceFacts._fields))
"""The names of the 51 facts in `State.facts`, with which most built-in observations also begin."""


def partition_after_facts(side_size: int) -> Partition:
    """For a row of the facts, then a block for the left side, then one for the right."""
    left, right = (
        np.r_[
            TRAIN_FACTS + side * CHOICE_FACTS + np.arange(CHOICE_FACTS), FACTS + side * side_size + np.arange(side_size)
        ]
        for side in range(2)
    )
    return Partition(np.arange(TRAIN_FACTS), left, right)


@inline
def by_limit(world: World, steps: float) -> float:
    """Times count against the step limit, as in Flatland's score. A quarter of it becomes a half."""
    return squash(4.0 * steps / world.clock[0].limit)


@inner
def write_facts(traffic: Traffic, world: World, dispatch: DispatchState, train: int, row: np.ndarray) -> None:
    """For a train whose offers are on the dispatch state."""
    survey_traffic(traffic, world, dispatch)
    me, service, counts, limit = world.trains[train], world.services[train], traffic.counts[0], world.clock[0].limit
    arrival, clear_at = earliest_arrival(world, train), now(world)
    if is_off_map(me):
        for node in traffic.trips[traffic.first_of_trip[train] : traffic.first_of_trip[train + 1]]:
            clear_at = max(clear_at, traffic.tracks[world.nodes[node].opposite].clear_at)
    room = len(world.occupant) / 16
    facts = TrainFacts(
        off_map=1.0 * is_off_map(me),
        at_fork=1.0 * (me.node != NONE and world.nodes[me.node].is_fork),
        speed=1 / service.pace,
        repair=squash(me.repair / FINE),
        clock=now(world) / limit,
        trip=by_limit(world, cells_to_go(world, train) * service.pace),
        is_due=1.0 * (service.latest_arrival < limit),
        due_slack=by_limit(world, service.latest_arrival - arrival),
        due_slack_fine=squash((service.latest_arrival - arrival) / FINE),
        limit_slack=by_limit(world, limit - arrival),
        limit_slack_fine=squash((limit - arrival + 0.5) / FINE),
        clears_in=by_limit(world, 2 * (clear_at - now(world))),
        under_way=squash(counts.under_way / room),
        ready=squash(counts.ready / room),
        to_come=squash(counts.to_come / room),
    )
    start = put(row, 0, facts)
    for side in range(2):
        if dispatch.offers[side].length == 0:
            row[start : start + CHOICE_FACTS] = 0
        else:
            put(row, start, _choice_facts(traffic, world, dispatch, train, side, arrival))
        start += CHOICE_FACTS


@inline
def _choice_facts(
    traffic: Traffic, world: World, dispatch: DispatchState, train: int, side: int, soonest: int
) -> ChoiceFacts:
    offer, other, route = dispatch.offers[side], dispatch.offers[1 - side], dispatch.offered[side]
    service = world.services[train]
    limit, cells = world.clock[0].limit, max(offer.length - 1, 1)
    shared = contested = behind = 0
    for index in range(1, offer.length):
        visit = route[index]
        track = traffic.tracks[visit.node]
        shared += track.routes > offer.is_current
        contested += traffic.tracks[world.nodes[visit.node].opposite].routes > 0
        behind = max(behind, track.clear_at - visit.time)
    waiting_along, waiting_against, held_along, held_against, held_later = hold_ups(
        traffic, world, dispatch, train, side
    )
    return ChoiceFacts(
        allowed=1.0 * dispatch.statuses[train].mask[side],
        reaches=1.0 * (offer.arrival < UNREACHABLE),
        is_current=1.0 * offer.is_current,
        detour=squash(2.0 * (offer.length - 1) / max(cells_to_go(world, train), 1) - 2.0),
        delay=by_limit(world, offer.arrival - soonest),
        delay_fine=squash((offer.arrival - soonest) / FINE),
        lead=squash((other.arrival - offer.arrival) / 4.0) * (other.length > 0),
        due_slack=by_limit(world, service.latest_arrival - offer.arrival),
        limit_slack=by_limit(world, limit - offer.arrival),
        limit_slack_fine=squash((limit - offer.arrival + 0.5) / FINE),
        shared=shared / cells,
        contested=contested / cells,
        behind=by_limit(world, behind),
        waiting_along=squash(waiting_along / 5),
        waiting_against=squash(waiting_against / 5),
        holds_up_along=squash(2 * held_along / limit),
        holds_up_against=squash(held_against / limit),
        holds_up_later=squash(2 * held_later / limit),
    )
