"""Large-neighbourhood search: each round refits one train that costs more than it must, with some in its way."""

from typing import NamedTuple

import numpy as np

from flatgym.agents.planners.replanning import KEPT, Workshop, refit
from flatgym.dispatch.desk import Desk, estimate_times, shortest_route
from flatgym.jit import NONE, inline, inner, kernel
from flatgym.masks.bookings import Bookings, first_slot_after
from flatgym.world import World, earliest_arrival, is_off_map, position, shortest_side

_MODULUS, _MULTIPLIER = 2**31 - 1, 48271  # Park and Miller's generator; NumPy's are slow to pass to a kernel


class Picker(NamedTuple):
    dice: np.ndarray  # (1,) the state of the random numbers
    group: np.ndarray  # (largest group,)
    met: np.ndarray  # (trains,) those found in the way so far
    is_met: np.ndarray  # (trains,) all False between rounds


def new_picker(trains: int, largest_group: int, seed: int) -> Picker:
    dice = np.random.default_rng(seed).integers(1, _MODULUS, 1)
    group = np.zeros(min(largest_group, trains), np.int64)
    return Picker(dice, group, np.zeros(trains, np.int64), np.zeros(trains, np.bool_))


@kernel
def improve(picker: Picker, shop: Workshop, bookings: Bookings, world: World, desk: Desk, rounds: int) -> bool:
    """Returns whether more rounds could still gain anything."""
    for _ in range(rounds):
        train = _pick_costly(picker, shop)
        if train == NONE:
            return False
        price = shop.prices[train]
        before, group = price.cost, picker.group[: _gather(picker, bookings, world, desk, train)]
        _shuffle(picker, group[1:] if _roll(picker) < 0.5 else group)
        kept = refit(shop, bookings, world, desk, group, 0.0, True) == KEPT
        price.attempts = 0 if kept and price.cost < before - 1 else price.attempts + 1
    return True


@inline
def _roll(picker: Picker) -> float:
    picker.dice[0] = picker.dice[0] * _MULTIPLIER % _MODULUS
    return picker.dice[0] / _MODULUS


@inline
def _shuffle(picker: Picker, trains: np.ndarray) -> None:
    for index in range(1, len(trains)):
        other = int(_roll(picker) * (index + 1))
        trains[index], trains[other] = trains[other], trains[index]


@inline
def _pick_costly(picker: Picker, shop: Workshop) -> int:
    """At random, by how much a train could gain, and less often the more it has been tried in vain."""
    picked, total = NONE, 0.0
    for train in range(len(shop.prices)):
        price = shop.prices[train]
        if price.cost - price.least > 0.5:
            weight = (price.cost - price.least) / (1 + price.attempts)
            total += weight
            if _roll(picker) * total <= weight:
                picked = train
    return picked


@inline
def _gather(picker: Picker, bookings: Bookings, world: World, desk: Desk, train: int) -> int:
    """Fill the group with the train, those in its way, and if there is room those in theirs. Returns its size."""
    met = picker.met
    wanted = min(2 + int(_roll(picker) * (len(picker.group) - 1)), len(picker.group))
    met[0], picker.is_met[train], size = train, True, 1
    for walk in range(wanted):
        if size < wanted:
            walker = met[int(_roll(picker) * size) if walk > 0 else 0]
            known, size = size, _meet(picker, bookings, world, desk, walker, size)
            _shuffle(picker, met[known:size])
    for index in range(size):
        picker.is_met[met[index]] = False
        if index < wanted:
            picker.group[index] = met[index]
    return min(size, wanted)


@inner
def _meet(picker: Picker, bookings: Bookings, world: World, desk: Desk, train: int, size: int) -> int:
    """Add the trains that this one would meet on its shortest route, if it arrived at some time earlier than booked."""
    me, duty, route = world.trains[train], desk.duties[train], desk.offered[0]
    off_map, node = is_off_map(me), position(world, train)
    if node == NONE:
        return size
    length = shortest_route(world, train, 0 if off_map else shortest_side(world, me.leg, node), route)
    first = 0 if off_map else 1
    estimate_times(world, train, route, first, length)
    booked = desk.routes[train, duty.length - 1].time if duty.length > 0 else world.clock[0].limit
    wait = int(_roll(picker) * max(booked - earliest_arrival(world, train), 0))
    near = int(world.services[train].pace + 3)
    for visit in route[first:length]:
        resource = world.nodes[visit.node].resource
        index = first_slot_after(bookings, resource, visit.time + wait + near) - 1
        while index >= 0 and bookings.slots[resource, index].leave >= visit.time + wait - 3:
            other = bookings.slots[resource, index].train
            if not picker.is_met[other]:
                picker.met[size], picker.is_met[other] = other, True
                size += 1
            index -= 1
    return size
