"""The timed bookings of `slots`, with other choices: who goes first, and whether a late train skips its next stop.

The mask routes every train itself, through the gaps that the others leave. Now and then it offers a delayed train a
new booking. Left keeps the present one, and right takes the offer. An offer is tried out in full before it is made,
and every train on the map has a route home in it, so no choice can cause a deadlock.
"""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, inline, inner, record, records
from flatgym.engines.world import DONE, World, earliest_move, is_off_map, now, position
from flatgym.masks import bookings, slots
from flatgym.masks.bookings import Bookings
from flatgym.masks.costs import new_objective
from flatgym.masks.replanning import (
    KEPT,
    ReplanState,
    add_trains_ahead,
    new_replan_state,
    refit,
    reprice,
    restore,
    try_refit,
)
from flatgym.rail.network import LEFT, RIGHT, STOP
from flatgym.routing.driver import needs_orders
from flatgym.routing.offers import note_offer, offer_current_route
from flatgym.routing.routes import DispatchState, copy_visits, next_side

NO_OFFER, GO_FIRST, SKIP_STOP = range(3)

_ARRIVAL_BONUS = 1.0  # what an arrival is worth, as a share of the step limit
_LARGEST_GROUP = 6  # a train and those that it displaces
_LEAST_LOSS = 5.0  # steps of penalty that other trains must cause a train before it is offered to go first
_REROUTE_PERIOD, _OFFER_PERIOD = 5, 10  # steps; see `_pause`
_SEARCH_WEIGHT = 1.5  # see `slots.Query`

REVIEW = record(
    offer=np.int8,  # the kind that the train gets in this step
    is_booked=np.bool_,  # as of its last review; a delay may have cost it the booking since
    reroute_at=np.int64,  # the first step in which it is routed again
    offer_at=np.int64,  # the first step in which it may be offered to go first again
    offered_leg=np.int32,  # the last whose stop it was offered to skip
)


class Rebooking(NamedTuple):
    bookings: Bookings
    replanning: ReplanState
    reviews: np.ndarray  # (trains,) REVIEW
    group: np.ndarray  # the train that is asked, and then those that it displaces


def new_rebooking(booked: Bookings, world: World, dispatch: DispatchState) -> Rebooking:
    group = np.zeros(min(_LARGEST_GROUP, len(world.trains)), np.int64)
    replanning = new_replan_state(new_objective(world, _ARRIVAL_BONUS, skips=False), world, dispatch, len(group))
    reviews = records(REVIEW, len(world.trains), offered_leg=NONE)
    return Rebooking(booked, replanning._replace(weight=_SEARCH_WEIGHT), reviews, group)


@inline
def search(state: Rebooking, world: World, dispatch: DispatchState, train: int, side: int, route: np.ndarray) -> int:
    return slots.search(state.bookings, world, dispatch, train, side, route)


@inline
def claim(state: Rebooking, world: World, dispatch: DispatchState, train: int) -> None:
    bookings.claim(state.bookings, world, dispatch, train)


@inline
def release(state: Rebooking, world: World, dispatch: DispatchState, train: int) -> None:
    bookings.release(state.bookings, world, dispatch, train)


@inline
def move_on(state: Rebooking, world: World, dispatch: DispatchState, train: int) -> None:
    bookings.move_on(state.bookings, world, dispatch, train)


@inner
def refresh(state: Rebooking, world: World, dispatch: DispatchState) -> None:
    """Spread the delays, route the trains that are at a decision point, and let only those with an offer be asked."""
    bookings.spread_delays(state.bookings, world, dispatch, True)
    for off_map in range(2):
        for train in dispatch.order:
            if is_off_map(world.trains[train]) == off_map:
                _review(state, world, dispatch, train)
    bookings.avoid_penalties(state.bookings, world, dispatch, True)


@inline
def _review(state: Rebooking, world: World, dispatch: DispatchState, train: int) -> None:
    review, status, price = state.reviews[train], dispatch.statuses[train], state.replanning.prices[train]
    review.offer = NO_OFFER
    if not price.frozen and _is_at_decision_point(world, dispatch, train):
        if now(world) >= review.reroute_at or (review.is_booked and status.length == 0):
            _reroute(state, world, dispatch, train)
        review.is_booked = status.length > 0
        if review.offered_leg != world.trains[train].leg and _is_late_for_stop_ahead(world, dispatch, train):
            review.offer, review.offered_leg = SKIP_STOP, world.trains[train].leg
        elif now(world) >= review.offer_at and status.length > 0 and price.cost - price.least >= _LEAST_LOSS:
            review.offer, review.offer_at = GO_FIRST, now(world) + _pause(world, dispatch, train, _OFFER_PERIOD)
    if review.offer == NO_OFFER:
        status.side, status.ask_at = next_side(world, dispatch, train), UNREACHABLE
    else:
        status.side, status.ask_at = NONE, 0


@inline
def _is_at_decision_point(world: World, dispatch: DispatchState, train: int) -> bool:
    if world.trains[train].state == DONE or position(world, train) == NONE:
        return False
    return needs_orders(world, dispatch, train) and earliest_move(world, train) == now(world) + 1


@inline
def _reroute(state: Rebooking, world: World, dispatch: DispatchState, train: int) -> None:
    """Give a train that has no route, or a costly one, the earliest route through the gaps."""
    price = state.replanning.prices[train]
    reprice(state.replanning, world, dispatch, train)
    if price.cost - price.least > 0.5:
        state.group[0] = train
        refit(state.replanning, state.bookings, world, dispatch, state.group[:1], 0.0, False)
        dispatch.round[0].routes_set += 1
        state.reviews[train].reroute_at = now(world) + _pause(world, dispatch, train, _REROUTE_PERIOD)


@inline
def _pause(world: World, dispatch: DispatchState, train: int, period: int) -> int:
    """The steps until a search is made again. A train that has long to wait off the map is looked at less often."""
    if not is_off_map(world.trains[train]):
        return period
    departure = dispatch.routes[train, 0].time if dispatch.statuses[train].length > 0 else world.clock[0].limit
    return period + period * min(departure - now(world), 300) // 50


@inline
def _is_late_for_stop_ahead(world: World, dispatch: DispatchState, train: int) -> bool:
    """Whether the train is booked to be late at its next stop, and has no later decision point before it."""
    me, status, route = world.trains[train], dispatch.statuses[train], dispatch.routes[train]
    if me.leg == world.services[train].last_leg or status.length == 0:
        return False
    if route[0].time > now(world) + 1 if is_off_map(me) else route[status.at].leg != me.leg:
        return False  # it does not depart yet, or is at the platform
    for visit in route[status.at + 1 : status.length]:
        if visit.leg != me.leg:
            return visit.time > world.legs[me.leg].latest_arrival
        if world.nodes[visit.node].is_fork or world.nodes[visit.node].before_join:
            break
    return False


@inner
def make_offers(state: Rebooking, world: World, dispatch: DispatchState, train: int) -> bool:
    """Try the train's offer out, note what it would change, and undo it. Returns whether the offer stands."""
    status, offer, replanning = dispatch.statuses[train], dispatch.offers[RIGHT], state.replanning
    size = _rebook(state, world, dispatch, train)
    length = status.length if size > 0 else 0
    copy_visits(dispatch.routes[train], 0, length, dispatch.offered[RIGHT])
    note_offer(world, dispatch, train, RIGHT, length, True)
    if size > 0:
        offer.skips_stop, offer.displaced = state.reviews[train].offer == SKIP_STOP, size - 1
        offer.gain = replanning.prices[train].cost - replanning.drafts[0].cost
        for member in range(1, size):
            offer.harm += replanning.drafts[member].cost - replanning.prices[state.group[member]].cost
        restore(replanning, state.bookings, world, dispatch, state.group[:size])
    if length == 0 or (offer.gain <= 0 and not offer.skips_stop):
        note_offer(world, dispatch, train, RIGHT, 0, True)
    offer_current_route(world, dispatch, train, LEFT)
    status.mask[LEFT], status.mask[RIGHT], status.mask[STOP] = status.length > 0, offer.length > 0, status.length == 0
    return offer.length > 0


@inner
def carry_out(state: Rebooking, world: World, dispatch: DispatchState, train: int, choice: int, real: bool) -> None:
    status = dispatch.statuses[train]
    if choice == RIGHT:
        status.gain += dispatch.offers[RIGHT].gain
        status.harm += dispatch.offers[RIGHT].harm
        for member in state.group[: _rebook(state, world, dispatch, train)]:
            reprice(state.replanning, world, dispatch, member)
            dispatch.statuses[member].side = next_side(world, dispatch, member)
        dispatch.round[0].routes_set += 1
    status.side = next_side(world, dispatch, train)


@inner
def _rebook(state: Rebooking, world: World, dispatch: DispatchState, train: int) -> int:
    """Book what the train is offered. Returns the size of the group that was booked anew, or 0 if it cannot be done."""
    skips = state.reviews[train].offer == SKIP_STOP
    state.group[0] = train
    size = 1 if skips else add_trains_ahead(state.bookings, world, dispatch, train, state.group, 1)
    if size == 1 and not skips:
        return 0
    for member in state.group[:size]:
        reprice(state.replanning, world, dispatch, member)
    group = state.group[:size]
    outcome = try_refit(state.replanning, state.bookings, world, dispatch, group, float(UNREACHABLE), False, int(skips))
    return size if outcome == KEPT else 0
