"""The table of masks, and the five calls through which kernels reach whichever is in use."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from flatgym.core.jit import by_type, inline
from flatgym.engines.world import World
from flatgym.masks import bookings, cpr, intersection, slots
from flatgym.routing.routes import DispatchState, shortest_route

MaskState = Any  # one of the NamedTuples in MASKS


class NoMaskState(NamedTuple):
    """The `valid` mask allows every exit that exists, and keeps no state."""

    unused: int = 0


@inline
def _any_exit(
    mask_state: NoMaskState, world: World, dispatch: DispatchState, train: int, side: int, route: np.ndarray
) -> int:
    return shortest_route(world, train, side, route)


@inline
def _nothing_for_train(mask_state: MaskState, world: World, dispatch: DispatchState, train: int) -> None:
    pass


@inline
def _nothing(mask_state: MaskState, world: World, dispatch: DispatchState) -> None:
    pass


class Mask(NamedTuple):
    mask_state: type
    new_state: Callable[[World], MaskState]
    search: Callable[..., int]  # writes a route by one side and returns its length, or 0 to forbid the side
    claim: Callable[..., None] = _nothing_for_train  # enters the train's route in the mask's state
    release: Callable[..., None] = _nothing_for_train  # takes it out again
    move_on: Callable[..., None] = _nothing_for_train  # the train has entered its route's next cell
    refresh: Callable[..., None] = _nothing  # once a step, before anyone is asked
    routed: bool = False  # see `new_dispatch_state`
    timed: bool = False


MASKS = {
    "valid": Mask(NoMaskState, lambda world: NoMaskState(), _any_exit),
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
    by_type({mask.mask_state: getattr(mask, call) for mask in MASKS.values()})
    for call in ("search", "claim", "release", "move_on", "refresh")
)
