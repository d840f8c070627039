"""The routes on offer to a train, one by each side. `dispatch.offers` and `dispatch.offered` hold one train's."""

from flatgym.core.jit import NONE, UNREACHABLE, inline, inner
from flatgym.engines.world import DONE, World, cells_left, is_off_map
from flatgym.rail.network import LEFT, RIGHT, STOP
from flatgym.routing.routes import DispatchState, copy_visits, estimate_times, next_side, shortest_route


@inline
def note_offer(world: World, dispatch: DispatchState, train: int, side: int, length: int, timed: bool) -> None:
    """Describe the route that a search has just written. Its times are estimated, unless it is `timed`."""
    offer, route = dispatch.offers[side], dispatch.offered[side]
    offer.length, offer.arrival, offer.is_current = length, UNREACHABLE, False
    offer.skips_stop, offer.displaced, offer.gain, offer.harm = False, 0, 0.0, 0.0
    if length > 0:
        if not timed:
            estimate_times(world, train, route, 0 if is_off_map(world.trains[train]) else 1, length)
        if cells_left(world, route[length - 1].leg, route[length - 1].node) == 0:
            offer.arrival = route[length - 1].time


@inner
def offer_current_route(world: World, dispatch: DispatchState, train: int, side: int) -> None:
    status = dispatch.statuses[train]
    first = max(status.at, 0)
    copy_visits(dispatch.routes[train], first, status.length - first, dispatch.offered[side])
    note_offer(world, dispatch, train, side, status.length - first, dispatch.round[0].timed)
    dispatch.offers[side].is_current = True


@inline
def quickest_choice(dispatch: DispatchState) -> int:
    """The always-go choice: the offer that arrives first, and the present route among equals."""
    left, right = dispatch.offers[LEFT], dispatch.offers[RIGHT]
    if right.length == 0:
        return LEFT if left.length > 0 else STOP
    quicker = right.arrival < left.arrival or (right.arrival == left.arrival and right.is_current)
    return RIGHT if left.length == 0 or quicker else LEFT


@inline
def keep_offers(dispatch: DispatchState, train: int) -> None:
    """When trains are asked together, each one's offers are put aside until it is observed or chooses."""
    for side in range(2):
        dispatch.kept_offers[train, side] = dispatch.offers[side]
        copy_visits(dispatch.offered[side], 0, dispatch.offers[side].length, dispatch.kept_routes[train, side])


@inline
def recall_offers(dispatch: DispatchState, train: int) -> None:
    for side in range(2):
        dispatch.offers[side] = dispatch.kept_offers[train, side]
        copy_visits(dispatch.kept_routes[train, side], 0, dispatch.offers[side].length, dispatch.offered[side])


@inner
def show_offers(world: World, dispatch: DispatchState, train: int) -> None:
    """Put a train's offers in place, so that it can be observed. Those of a train that is asked alone already are.

    A train with nothing to decide is shown the route that it holds, or else its shortest ones.
    """
    if not dispatch.round[0].surveyed:
        return
    if dispatch.statuses[train].deciding:
        recall_offers(dispatch, train)
        return
    current = next_side(world, dispatch, train)
    for side in range(2):
        length = 0
        if current == NONE and world.trains[train].state != DONE:
            length = shortest_route(world, train, side, dispatch.offered[side])
        note_offer(world, dispatch, train, side, length, False)
    if current != NONE:
        offer_current_route(world, dispatch, train, current)
