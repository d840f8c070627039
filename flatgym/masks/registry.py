"""The table of masks, and the calls through which kernels reach whichever is in use."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from flatgym.core.errors import FlatgymError, pick
from flatgym.core.jit import NONE, by_type, inline
from flatgym.engines.world import World
from flatgym.masks import bookings, cpr, intersection, open_routes, rebooking, slots
from flatgym.masks.takeover import take_over_bookings, take_over_reservations, take_over_unreserved
from flatgym.routing.routes import DispatchState, new_dispatch_state, shortest_route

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
    take_over: Callable[..., tuple[MaskState, DispatchState]] = take_over_unreserved  # for trains on the map
    make_offers: Callable[..., bool] | None = None  # this and the next: for a mask whose choices are not sides
    carry_out: Callable[..., None] | None = None
    complete: Callable[..., MaskState] = lambda mask_state, world, dispatch: mask_state  # after any take-over
    routed: bool = False  # see `new_dispatch_state`
    timed: bool = False


MASKS = {
    "valid": Mask(NoMaskState, lambda world: NoMaskState(), _any_exit),
    "intersection": Mask(intersection.Analysis, intersection.new_analysis, intersection.search),
    "cpr": Mask(
        cpr.Reservations,
        cpr.new_reservations,
        open_routes.search,
        cpr.claim,
        cpr.release,
        cpr.move_on,
        cpr.refresh,
        take_over_reservations,
        routed=True,
    ),
    "slots": Mask(
        bookings.Bookings,
        bookings.new_bookings,
        slots.search,
        bookings.claim,
        bookings.release,
        bookings.move_on,
        bookings.refresh,
        take_over_bookings,
        routed=True,
        timed=True,
    ),
    "rebooking": Mask(
        rebooking.Rebooking,
        bookings.new_bookings,
        rebooking.search,
        rebooking.claim,
        rebooking.release,
        rebooking.move_on,
        rebooking.refresh,
        take_over_bookings,
        rebooking.make_offers,
        rebooking.carry_out,
        rebooking.new_rebooking,
        routed=True,
        timed=True,
    ),
}


def require_instant_braking(world: World) -> None:
    """Gradual acceleration, on the other hand, only delays a train."""
    if (world.services["braking"] < world.services["top_speed"]).any():
        raise FlatgymError(
            "with gradual braking (braking_delta) a train cannot halt where it is told to, so no planner or "
            "reservation can rule out a deadlock; only the masks 'valid' and 'intersection' can be used"
        )


def open_mask(name: str, world: World) -> tuple[MaskState, DispatchState]:
    """The state of a mask and of its dispatcher, for an episode that may be under way."""
    mask = pick(MASKS, name, "mask")
    if mask.routed:
        require_instant_braking(world)
    mask_state, dispatch = mask.new_state(world), new_dispatch_state(world, mask.routed, mask.timed)
    dispatch.round["independent"] = name == "valid"
    if (world.trains["node"] != NONE).any():
        mask_state, dispatch = mask.take_over(mask_state, world, dispatch)
    return mask.complete(mask_state, world, dispatch), dispatch


search, claim, release, move_on, refresh = (
    by_type({mask.mask_state: getattr(mask, call) for mask in MASKS.values()})
    for call in ("search", "claim", "release", "move_on", "refresh")
)
