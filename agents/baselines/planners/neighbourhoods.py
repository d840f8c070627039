"""Large-neighbourhood search: each round refits one train that costs more than it must, with some in its way."""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, inline, inner, kernel
from flatgym.engines.world import World, earliest_arrival, is_off_map, position, shortest_side
from flatgym.masks.bookings import Bookings, first_slot_after
from flatgym.masks.replanning import KEPT, ReplanState, add_trains_ahead, is_stranded, refit
from flatgym.routing.routes import DispatchState, estimate_times, shortest_route

_MODULUS, _MULTIPLIER = 2**31 - 1, 48271  # Park and Miller's generator; NumPy's are slow to pass to a kernel


class NeighbourhoodState(NamedTuple):
    dice: np.ndarray  # (1,) the state of the random numbers
    group: np.ndarray  # (largest group,)
    met: np.ndarray  # (trains,) those found in the way so far
    is_met: np.ndarray  # (trains,) all False between rounds


def new_neighbourhood_state(trains: int, largest_group: int, seed: int) -> NeighbourhoodState:
    dice = np.random.default_rng(seed).integers(1, _MODULUS, 1)
    group = np.zeros(min(largest_group, trains), np.int64)
    return NeighbourhoodState(dice, group, np.zeros(trains, np.int64), np.zeros(trains, np.bool_))


@kernel
def improve(
    neighbourhood: NeighbourhoodState,
    replanning: ReplanState,
    bookings: Bookings,
    world: World,
    dispatch: DispatchState,
    rounds: int,
    temperature: float,
) -> bool:
    """Returns whether more rounds could still gain anything.

    As in simulated annealing, a round may raise the cost by about the temperature.
    """
    for _ in range(rounds):
        train = _pick_costly(neighbourhood, replanning)
        if train == NONE:
            return False
        price = replanning.prices[train]
        before = price.cost
        group = neighbourhood.group[: 2 + int(_roll(neighbourhood) * (len(neighbourhood.group) - 1))]
        size = _gather_awaited(bookings, world, dispatch, train, group) if _roll(neighbourhood) < 0.5 else 1
        if size == 1:
            size = _gather_met(neighbourhood, bookings, world, dispatch, train, len(group))
        group = group[:size]
        others = group[1:] if _roll(neighbourhood) < 0.5 else group
        _shuffle(neighbourhood, others)
        if _roll(neighbourhood) < 0.5:  # a train on the map is less often trapped if it is fitted early
            _sort_by_departure(dispatch, others)
        leeway = -temperature * np.log(_roll(neighbourhood))
        kept = refit(replanning, bookings, world, dispatch, group, leeway, True) == KEPT
        price.attempts = 0 if kept and price.cost < before - 1 else price.attempts + 1
    return True


@inline
def _roll(neighbourhood: NeighbourhoodState) -> float:
    neighbourhood.dice[0] = neighbourhood.dice[0] * _MULTIPLIER % _MODULUS
    return neighbourhood.dice[0] / _MODULUS


@inline
def _shuffle(neighbourhood: NeighbourhoodState, trains: np.ndarray) -> None:
    for index in range(1, len(trains)):
        other = int(_roll(neighbourhood) * (index + 1))
        trains[index], trains[other] = trains[other], trains[index]


@inline
def _departure(dispatch: DispatchState, train: int) -> int:
    """The booked one; 0 for a train that is on the map or has no route."""
    status = dispatch.statuses[train]
    return dispatch.routes[train, 0].time if status.at == NONE and status.length > 0 else 0


@inline
def _sort_by_departure(dispatch: DispatchState, trains: np.ndarray) -> None:
    for end in range(1, len(trains)):
        for index in range(end, 0, -1):
            if _departure(dispatch, trains[index - 1]) > _departure(dispatch, trains[index]):
                trains[index - 1], trains[index] = trains[index], trains[index - 1]


@inline
def _pick_costly(neighbourhood: NeighbourhoodState, replanning: ReplanState) -> int:
    """At random, by how much a train could gain, and less often the more it has been tried in vain."""
    picked, total = NONE, 0.0
    for train in range(len(replanning.prices)):
        price = replanning.prices[train]
        if price.cost - price.least > 0.5:
            weight = price.urgency * (price.cost - price.least) / (1 + price.attempts)
            total += weight
            if _roll(neighbourhood) * total <= weight:
                picked = train
    return picked


@inline
def _gather_awaited(bookings: Bookings, world: World, dispatch: DispatchState, train: int, group: np.ndarray) -> int:
    """Fill the group with the train, those for which it waits, and those for which they wait. Returns its size."""
    group[0], size = train, 1
    for member in range(len(group)):
        if member < size:
            size = add_trains_ahead(bookings, world, dispatch, group[member], group, size)
    return size


@inline
def _gather_met(
    neighbourhood: NeighbourhoodState,
    bookings: Bookings,
    world: World,
    dispatch: DispatchState,
    train: int,
    wanted: int,
) -> int:
    """Fill the group with the train, those in its way, and if there is room those in theirs. Returns its size."""
    met = neighbourhood.met
    met[0], neighbourhood.is_met[train], size = train, True, 1
    for walk in range(wanted):
        if size < wanted:
            walker = met[int(_roll(neighbourhood) * size) if walk > 0 else 0]
            known, size = size, _meet(neighbourhood, bookings, world, dispatch, walker, size)
            _shuffle(neighbourhood, met[known:size])
    for index in range(size):
        neighbourhood.is_met[met[index]] = False
        if index < wanted:
            neighbourhood.group[index] = met[index]
    return min(size, wanted)


@inner
def _meet(
    neighbourhood: NeighbourhoodState, bookings: Bookings, world: World, dispatch: DispatchState, train: int, size: int
) -> int:
    """Add the trains that this one would meet on its shortest route, if it arrived at some time earlier than booked."""
    me, status, route = world.trains[train], dispatch.statuses[train], dispatch.offered[0]
    off_map, node = is_off_map(me), position(world, train)
    if node == NONE:
        return size
    length = shortest_route(world, train, 0 if off_map else shortest_side(world, me.leg, node), route)
    first = 0 if off_map else 1
    estimate_times(world, train, route, first, length)
    booked = dispatch.routes[train, status.length - 1].time if status.length > 0 else world.clock[0].limit
    wait = int(_roll(neighbourhood) * max(booked - earliest_arrival(world, train), 0))
    near = int(world.services[train].pace + 3)
    for visit in route[first:length]:
        resource = world.nodes[visit.node].resource
        index = first_slot_after(bookings, resource, visit.time + wait + near) - 1
        while index >= 0 and bookings.slots[resource, index].leave >= visit.time + wait - 3:
            other = bookings.slots[resource, index].train
            if not neighbourhood.is_met[other] and not is_stranded(dispatch, other):
                neighbourhood.met[size], neighbourhood.is_met[other] = other, True
                size += 1
            index -= 1
    return size
