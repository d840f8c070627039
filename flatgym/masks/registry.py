"""The table of masks, and the five calls through which kernels reach whichever is in use."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from flatgym.dispatch.desk import Desk, shortest_route
from flatgym.jit import by_type, inline
from flatgym.masks import bookings, cpr, intersection, slots
from flatgym.world import World

Guard = Any  # one of the NamedTuples in MASKS


class Unguarded(NamedTuple):
    """The `valid` mask allows every exit that exists, and keeps no state."""

    unused: int = 0


@inline
def _any_exit(guard: Unguarded, world: World, desk: Desk, train: int, side: int, route: np.ndarray) -> int:
    return shortest_route(world, train, side, route)


@inline
def _nothing_for_train(guard: Guard, world: World, desk: Desk, train: int) -> None:
    pass


@inline
def _nothing(guard: Guard, world: World, desk: Desk) -> None:
    pass


class Mask(NamedTuple):
    guard: type
    new_guard: Callable[[World], Guard]
    search: Callable[..., int]  # writes a route by one side and returns its length, or 0 to forbid the side
    claim: Callable[..., None] = _nothing_for_train  # enters the train's route in the guard
    release: Callable[..., None] = _nothing_for_train  # takes it out again
    move_on: Callable[..., None] = _nothing_for_train  # the train has entered its route's next cell
    refresh: Callable[..., None] = _nothing  # once a step, before anyone is asked
    routed: bool = False  # see `new_desk`
    timed: bool = False


MASKS = {
    "valid": Mask(Unguarded, lambda world: Unguarded(), _any_exit),
    "intersection": Mask(intersection.Analysis, intersection.new_analysis, intersection.search),
    "cpr": Mask(cpr.Reservations, cpr.new_reservations, cpr.search, cpr.claim, cpr.release, cpr.move_on, routed=True),
    "slots": Mask(
        bookings.Bookings,
        bookings.new_bookings,
        slots.search,
        bookings.claim,
        bookings.release,
        bookings.move_on,
        bookings.refresh,
        routed=True,
        timed=True,
    ),
}

search, claim, release, move_on, refresh = (
    by_type({mask.guard: getattr(mask, call) for mask in MASKS.values()})
    for call in ("search", "claim", "release", "move_on", "refresh")
)
