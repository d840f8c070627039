"""The one move of `pp`, `lns` and the `rebooking` mask: take some trains' routes away, and fit them in one by one.

Each gets the earliest route through the safe intervals that the others leave. If the new routes cost more than the
old, or a train on the map finds none, the old ones come back. So the bookings always hold a valid plan.

A train is made to skip stops by moving its `leg` on, in the world. That is undone if a later plan serves them again.
"""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, inline, inner, kernel, record, records
from flatgym.engines.world import World, earliest_arrival, is_off_map
from flatgym.masks.bookings import Bookings, claim, find_slot, release
from flatgym.masks.costs import (
    Objective,
    best_leg,
    cancellation_cost,
    free_run,
    latest_worthwhile,
    least_cost,
    route_cost,
    skipping_cost,
)
from flatgym.masks.slots import EITHER, Query, earliest_route
from flatgym.routing.routes import VISIT, DispatchState, copy_visits

KEPT = -2  # what `refit` returns in place of the train at which it gave up

PRICE = record(
    cost=np.float64,
    least=np.float64,
    urgency=np.float64,  # what a change in its cost counts for
    attempts=np.int64,  # at lowering the cost since it last changed
    rise=np.float64,  # of the cost at the last appraisal
    leg=np.int32,  # as planned; the train's own differs once it has served the stop
    unserved=np.int32,  # the leg of the first stop that it has neither served nor left behind
    frozen=np.bool_,  # its route must stay as it is: see `is_stranded`
)
DRAFT = record(
    length=np.int64,  # this and the next two: of the old route
    leg=np.int32,
    delay=np.int64,
    cost=np.float64,  # of the new one
)


class ReplanState(NamedTuple):
    objective: Objective
    prices: np.ndarray  # (trains,) PRICE
    drafts: np.ndarray  # (largest group,) DRAFT
    old_routes: np.ndarray  # (largest group, longest) VISIT
    detour: int = UNREACHABLE  # this and the next are for each search: see `slots.Query`
    weight: float = 1.0


def new_replan_state(objective: Objective, world: World, dispatch: DispatchState, largest_group: int) -> ReplanState:
    trains, longest = dispatch.routes.shape
    size, legs = min(largest_group, trains), world.trains["leg"]
    ends = dispatch.routes["time"][np.arange(trains), dispatch.statuses["length"] - 1]
    prices = records(PRICE, trains, urgency=1.0, leg=legs, unserved=legs, frozen=ends == UNREACHABLE)
    return ReplanState(objective, prices, records(DRAFT, size), records(VISIT, (size, longest)))


@kernel
def appraise(state: ReplanState, world: World, dispatch: DispatchState) -> None:
    """Bring every train's price up to date."""
    for train in range(len(world.trains)):
        reprice(state, world, dispatch, train)


@inner
def reprice(state: ReplanState, world: World, dispatch: DispatchState, train: int) -> None:
    price = state.prices[train]
    if price.leg != world.trains[train].leg:
        price.leg = price.unserved = world.trains[train].leg
    if price.frozen:
        return
    cost = route_cost(state.objective, world, dispatch, train, price.unserved)
    price.rise, price.cost = cost - price.cost, cost
    price.least = min(least_cost(state.objective, world, train, price.unserved), cost)
    if price.rise > 0:
        price.attempts = 0


@inner
def refit(
    state: ReplanState,
    bookings: Bookings,
    world: World,
    dispatch: DispatchState,
    group: np.ndarray,
    leeway: float,
    overtime: bool,
) -> int:
    """Plan the group anew in this order, and keep the result if it costs at most `leeway` more.

    With `overtime`, a train may depart although it cannot arrive by the step limit, where that costs less.
    """
    outcome = try_refit(state, bookings, world, dispatch, group, leeway, overtime, 0)
    for member in range(len(group) if outcome == KEPT else 0):
        price = state.prices[group[member]]
        price.cost, price.leg = state.drafts[member].cost, world.trains[group[member]].leg
    return outcome


@kernel
def refit_groups(
    state: ReplanState,
    bookings: Bookings,
    world: World,
    dispatch: DispatchState,
    groups: np.ndarray,
    leeway: float,
    overtime: bool,
) -> int:
    """`refit` each row in turn. Returns the last one's outcome."""
    outcome = KEPT
    for group in groups:
        outcome = refit(state, bookings, world, dispatch, group, leeway, overtime)
    return outcome


@inner
def try_refit(
    state: ReplanState,
    bookings: Bookings,
    world: World,
    dispatch: DispatchState,
    group: np.ndarray,
    leeway: float,
    overtime: bool,
    skipped: int,
) -> int:
    """As `refit`, but the prices stay, so that `restore` can undo it. The first train skips `skipped` more stops."""
    spare = leeway + 1e-9
    for member in range(len(group)):
        price = state.prices[group[member]]
        spare += price.urgency * (price.cost - price.least)
        _set_aside(state, bookings, world, dispatch, group[member], member)
    for member in range(len(group)):
        train, draft = group[member], state.drafts[member]
        least, urgency = state.prices[train].least, state.prices[train].urgency
        budget = least + spare / urgency
        own_skips = skipped if member == 0 else 0
        draft.cost = _fit(state, bookings, world, dispatch, train, draft.delay, budget, overtime, own_skips)
        spare -= urgency * (draft.cost - least)
        if not spare >= 0:
            restore(state, bookings, world, dispatch, group)
            return train
    return KEPT


@inner
def add_trains_ahead(
    bookings: Bookings, world: World, dispatch: DispatchState, train: int, group: np.ndarray, size: int
) -> int:
    """Add to a group, while it has room, the trains for which this one waits. Returns the new size.

    Where it enters a cell just as another leaves, those are the trains that use the cell during its delay.
    """
    status, route = dispatch.statuses[train], dispatch.routes[train]
    delay = route[status.length - 1].time - earliest_arrival(world, train) if status.length > 0 else 0
    for visit in range(status.at + 1, status.length):
        resource, index = find_slot(bookings, world, dispatch, train, visit)
        if index == 0 or bookings.slots[resource, index - 1].leave < route[visit].time:
            continue
        for earlier in range(index - 1, -1, -1):
            slot = bookings.slots[resource, earlier]
            if size == len(group):
                return size
            if slot.leave <= route[visit].time - delay:
                break
            if not _is_among(slot.train, group[:size]) and not is_stranded(dispatch, slot.train):
                group[size] = slot.train
                size += 1
    return size


@inline
def is_stranded(dispatch: DispatchState, train: int) -> bool:
    """Whether it was on the map with no way home at a take-over. It is then booked to stand for ever."""
    length = dispatch.statuses[train].length
    return length > 0 and dispatch.routes[train, length - 1].time >= UNREACHABLE


@inline
def _is_among(train: int, trains: np.ndarray) -> bool:
    count = 0
    for other in trains:
        count += other == train
    return count > 0


@inline
def _set_aside(
    state: ReplanState, bookings: Bookings, world: World, dispatch: DispatchState, train: int, member: int
) -> None:
    """A train on the map goes on holding its cell, until it could leave."""
    status, draft = dispatch.statuses[train], state.drafts[member]
    first = max(status.at, 0)
    draft.length, draft.leg = status.length - first, world.trains[train].leg
    draft.delay = _delay(state, world, dispatch, train) if status.length > 0 else 0
    copy_visits(dispatch.routes[train], first, draft.length, state.old_routes[member])
    release(bookings, world, dispatch, train)
    status.length = min(status.length, status.at + 1)
    claim(bookings, world, dispatch, train)


@inline
def _delay(state: ReplanState, world: World, dispatch: DispatchState, train: int) -> int:
    """How much later the train's route arrives than it could alone."""
    arrival = dispatch.routes[train, dispatch.statuses[train].length - 1].time
    return int(max(arrival - free_run(state.objective, world, train, world.trains[train].leg, 0)[1], 0))


@inner
def _fit(
    state: ReplanState,
    bookings: Bookings,
    world: World,
    dispatch: DispatchState,
    train: int,
    expected_delay: int,
    budget: float,
    overtime: bool,
    skipped: int,
) -> float:
    """Book the train's earliest route or cancel it, whichever costs less. Returns the cost.

    Which stops are worth serving depends on how late it will be. So if the route's delay calls for other stops than
    the expected delay did, it is searched for once more.
    """
    me, status, route = world.trains[train], dispatch.statuses[train], dispatch.routes[train]
    objective, unserved = state.objective, state.prices[train].unserved
    without_route = cancellation_cost(objective, world, train, unserved) if is_off_map(me) else np.inf
    latest = world.clock[0].limit if is_off_map(me) and not overtime else UNREACHABLE
    release(bookings, world, dispatch, train)
    status.at = NONE if is_off_map(me) else 0

    best_cost, best_length, leg = without_route, 0, unserved
    for attempt in range(2):
        wanted = best_leg(objective, world, train, unserved, expected_delay)[0] + skipped
        if attempt > 0 and wanted == me.leg:
            break
        me.leg = wanted
        at_stops = free_run(objective, world, train, me.leg, 0)[0] + skipping_cost(world, unserved, me.leg)
        deadline = min(latest_worthwhile(objective, world, train, min(budget, best_cost) - at_stops), latest)
        copy_visits(route, 0, best_length, dispatch.offered[0])
        query = Query(train, EITHER, deadline, objective.margin, state.detour, state.weight)
        status.length = earliest_route(bookings, world, query, route)
        if status.length == 0:
            cost, expected_delay = np.inf, 0 if wanted > unserved else world.clock[0].limit
        else:
            cost = route_cost(objective, world, dispatch, train, unserved)
            expected_delay = _delay(state, world, dispatch, train)
        if cost < best_cost:
            best_cost, best_length, leg = cost, status.length, me.leg
        else:
            copy_visits(dispatch.offered[0], 0, best_length, route)
    status.length, me.leg = best_length, leg
    claim(bookings, world, dispatch, train)
    return best_cost


@inner
def restore(state: ReplanState, bookings: Bookings, world: World, dispatch: DispatchState, group: np.ndarray) -> None:
    for train in group:
        release(bookings, world, dispatch, train)
    for member in range(len(group)):
        train, draft = group[member], state.drafts[member]
        status = dispatch.statuses[train]
        status.at, status.length, world.trains[train].leg = min(status.at, 0), draft.length, draft.leg
        copy_visits(state.old_routes[member], 0, status.length, dispatch.routes[train])
        claim(bookings, world, dispatch, train)
