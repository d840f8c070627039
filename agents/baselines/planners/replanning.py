"""The one move of `pp` and `lns`: take some trains' routes away, and fit the trains in again one by one.

Each gets the earliest route through the safe intervals that the others leave. If the new routes cost more than the
old, or a train on the map finds none, the old ones come back. So the bookings always hold a valid plan.
"""

from typing import NamedTuple

import numpy as np

from flatgym.agents.baselines.planners.costs import (
    Objective,
    cancellation_cost,
    latest_worthwhile,
    least_cost,
    route_cost,
)
from flatgym.core.jit import NONE, UNREACHABLE, inline, inner, kernel, record, records
from flatgym.engines.world import World, is_off_map
from flatgym.masks.bookings import Bookings, claim, release
from flatgym.masks.slots import EITHER, search_until
from flatgym.routing.routes import VISIT, DispatchState, copy_visits

KEPT = -2  # what `refit` returns in place of the train at which it gave up

PRICE = record(
    cost=np.float64,
    least=np.float64,
    attempts=np.int64,  # at lowering the cost since it last changed
    risen=np.bool_,  # at the last appraisal
)
DRAFT = record(length=np.int64, cost=np.float64)


class ReplanState(NamedTuple):
    objective: Objective
    prices: np.ndarray  # (trains,) PRICE
    drafts: np.ndarray  # (largest group,) DRAFT: each member's old length and new cost
    old_routes: np.ndarray  # (largest group, longest) VISIT


def new_replan_state(objective: Objective, dispatch: DispatchState, largest_group: int) -> ReplanState:
    trains, longest = dispatch.routes.shape
    size = min(largest_group, trains)
    return ReplanState(objective, records(PRICE, trains), records(DRAFT, size), records(VISIT, (size, longest)))


@kernel
def appraise(shop: ReplanState, world: World, dispatch: DispatchState) -> None:
    """Bring every train's price up to date."""
    for train in range(len(world.trains)):
        price, cost = shop.prices[train], route_cost(shop.objective, world, dispatch, train)
        price.risen = cost > price.cost
        price.cost, price.least = cost, min(least_cost(shop.objective, world, train), cost)
        if price.risen:
            price.attempts = 0


@kernel
def refit(
    shop: ReplanState,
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
    spare = leeway + 1e-9
    for member in range(len(group)):
        spare += shop.prices[group[member]].cost - shop.prices[group[member]].least
        _set_aside(shop, bookings, world, dispatch, group[member], member)
    for member in range(len(group)):
        train, least = group[member], shop.prices[group[member]].least
        cost = shop.drafts[member].cost = _fit(
            shop.objective, bookings, world, dispatch, train, least + spare, overtime
        )
        spare -= cost - least
        if not spare >= 0:
            _restore(shop, bookings, world, dispatch, group)
            return train
    for member in range(len(group)):
        shop.prices[group[member]].cost = shop.drafts[member].cost
    return KEPT


@inline
def _set_aside(
    shop: ReplanState, bookings: Bookings, world: World, dispatch: DispatchState, train: int, member: int
) -> None:
    """A train on the map goes on holding its cell, until it could leave."""
    status = dispatch.statuses[train]
    first = max(status.at, 0)
    shop.drafts[member].length = status.length - first
    copy_visits(dispatch.routes[train], first, status.length - first, shop.old_routes[member])
    release(bookings, world, dispatch, train)
    status.length = min(status.length, status.at + 1)
    claim(bookings, world, dispatch, train)


@inner
def _fit(
    objective: Objective,
    bookings: Bookings,
    world: World,
    dispatch: DispatchState,
    train: int,
    budget: float,
    overtime: bool,
) -> float:
    """Book the train's earliest route or cancel it, whichever costs less. Returns the cost."""
    status, off_map = dispatch.statuses[train], is_off_map(world.trains[train])
    without_route = cancellation_cost(objective, world, train) if off_map else np.inf
    deadline = latest_worthwhile(objective, world, train, min(budget, without_route))
    deadline = min(deadline, world.clock[0].limit if off_map and not overtime else UNREACHABLE)
    release(bookings, world, dispatch, train)
    status.at = NONE if off_map else 0
    status.length = search_until(bookings, world, train, EITHER, deadline, objective.margin, dispatch.routes[train])
    cost = route_cost(objective, world, dispatch, train) if status.length > 0 else np.inf
    if cost >= without_route:
        status.length = 0
    claim(bookings, world, dispatch, train)
    return min(cost, without_route)


@inline
def _restore(shop: ReplanState, bookings: Bookings, world: World, dispatch: DispatchState, group: np.ndarray) -> None:
    for train in group:
        release(bookings, world, dispatch, train)
    for member in range(len(group)):
        status = dispatch.statuses[group[member]]
        status.at, status.length = min(status.at, 0), shop.drafts[member].length
        copy_visits(shop.old_routes[member], 0, status.length, dispatch.routes[group[member]])
        claim(bookings, world, dispatch, group[member])
