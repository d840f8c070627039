"""The one move of `pp` and `lns`: take some trains' routes away, and fit the trains in again one by one.

Each gets the earliest route through the safe intervals that the others leave. If the new routes cost more than the
old, or a train on the map finds none, the old ones come back. So the bookings always hold a valid plan.
"""

from typing import NamedTuple

import numpy as np

from flatgym.agents.planners.costs import Aims, cancellation_cost, latest_worthwhile, least_cost, route_cost
from flatgym.dispatch.desk import VISIT, Desk, copy_visits
from flatgym.jit import FAR, NONE, inline, inner, kernel, record, records
from flatgym.masks.bookings import Bookings, claim, release
from flatgym.masks.slots import EITHER, search_until
from flatgym.world import World, is_off_map

KEPT = -2  # what `refit` returns in place of the train at which it gave up

PRICE = record(
    cost=np.float64,
    least=np.float64,
    attempts=np.int64,  # at lowering the cost since it last changed
    risen=np.bool_,  # at the last appraisal
)
DRAFT = record(length=np.int64, cost=np.float64)


class Workshop(NamedTuple):
    aims: Aims
    prices: np.ndarray  # (trains,) PRICE
    drafts: np.ndarray  # (largest group,) DRAFT: each member's old length and new cost
    old_routes: np.ndarray  # (largest group, longest) VISIT


def new_workshop(aims: Aims, desk: Desk, largest_group: int) -> Workshop:
    trains, longest = desk.routes.shape
    size = min(largest_group, trains)
    return Workshop(aims, records(PRICE, trains), records(DRAFT, size), records(VISIT, (size, longest)))


@kernel
def appraise(shop: Workshop, world: World, desk: Desk) -> None:
    """Bring every train's price up to date."""
    for train in range(len(world.trains)):
        price, cost = shop.prices[train], route_cost(shop.aims, world, desk, train)
        price.risen = cost > price.cost
        price.cost, price.least = cost, min(least_cost(shop.aims, world, train), cost)
        if price.risen:
            price.attempts = 0


@kernel
def refit(
    shop: Workshop, bookings: Bookings, world: World, desk: Desk, group: np.ndarray, leeway: float, overtime: bool
) -> int:
    """Plan the group anew in this order, and keep the result if it costs at most `leeway` more.

    With `overtime`, a train may depart although it cannot arrive by the step limit, where that costs less.
    """
    spare = leeway + 1e-9
    for member in range(len(group)):
        spare += shop.prices[group[member]].cost - shop.prices[group[member]].least
        _set_aside(shop, bookings, world, desk, group[member], member)
    for member in range(len(group)):
        train, least = group[member], shop.prices[group[member]].least
        cost = shop.drafts[member].cost = _fit(shop.aims, bookings, world, desk, train, least + spare, overtime)
        spare -= cost - least
        if not spare >= 0:
            _restore(shop, bookings, world, desk, group)
            return train
    for member in range(len(group)):
        shop.prices[group[member]].cost = shop.drafts[member].cost
    return KEPT


@inline
def _set_aside(shop: Workshop, bookings: Bookings, world: World, desk: Desk, train: int, member: int) -> None:
    """A train on the map goes on holding its cell, until it could leave."""
    duty = desk.duties[train]
    first = max(duty.at, 0)
    shop.drafts[member].length = duty.length - first
    copy_visits(desk.routes[train], first, duty.length - first, shop.old_routes[member])
    release(bookings, world, desk, train)
    duty.length = min(duty.length, duty.at + 1)
    claim(bookings, world, desk, train)


@inner
def _fit(aims: Aims, bookings: Bookings, world: World, desk: Desk, train: int, budget: float, overtime: bool) -> float:
    """Book the train's earliest route or cancel it, whichever costs less. Returns the cost."""
    duty, off_map = desk.duties[train], is_off_map(world.trains[train])
    without_route = cancellation_cost(aims, world, train) if off_map else np.inf
    deadline = latest_worthwhile(aims, world, train, min(budget, without_route))
    deadline = min(deadline, world.clock[0].limit if off_map and not overtime else FAR)
    release(bookings, world, desk, train)
    duty.at = NONE if off_map else 0
    duty.length = search_until(bookings, world, train, EITHER, deadline, aims.margin, desk.routes[train])
    cost = route_cost(aims, world, desk, train) if duty.length > 0 else np.inf
    if cost >= without_route:
        duty.length = 0
    claim(bookings, world, desk, train)
    return min(cost, without_route)


@inline
def _restore(shop: Workshop, bookings: Bookings, world: World, desk: Desk, group: np.ndarray) -> None:
    for train in group:
        release(bookings, world, desk, train)
    for member in range(len(group)):
        duty = desk.duties[group[member]]
        duty.at, duty.length = min(duty.at, 0), shop.drafts[member].length
        copy_visits(shop.old_routes[member], 0, duty.length, desk.routes[group[member]])
        claim(bookings, world, desk, group[member])
