"""Real decisions only (Wälter 6.8.8): who is asked in a step, what each may choose, and what a choice commits to.

A round is one simulator step's queue of trains at a decision point. Those with one allowed choice get it unasked.
"""

from flatgym.core.jit import NONE, by_type, inline, inner
from flatgym.engines.world import (
    DONE,
    World,
    cells_to_go,
    earliest_arrival,
    earliest_move,
    is_off_map,
    now,
    position,
)
from flatgym.masks.registry import MASKS, MaskState, claim, move_on, refresh, release, search
from flatgym.rail.network import LEFT, RIGHT, STOP
from flatgym.routing.driver import is_due, needs_orders
from flatgym.routing.offers import keep_offers, note_offer, offer_current_route, quickest_choice, recall_offers
from flatgym.routing.routes import DispatchState, copy_visits, next_side

PATIENCE = 3  # steps between asking a train that waits off the map, or that is stuck at a fork
STOPS_PER_REPEAT = 4  # with `stop_repeat`, this many stops in a row lengthen the pause by one


@inner
def track_trains(mask_state: MaskState, world: World, dispatch: DispatchState) -> None:
    """Bring routes and the mask's state up to date with the step just made."""
    for train in range(len(world.trains)):
        me, status = world.trains[train], dispatch.statuses[train]
        status.deciding = False
        if me.node == status.node and (me.state != DONE or status.length == 0):
            continue
        status.node, status.side, status.ask_at = me.node, NONE, 0
        status.moved_at, status.stops_here = now(world), 0
        if status.at + 1 < status.length and dispatch.routes[train, status.at + 1].node == me.node:
            move_on(mask_state, world, dispatch, train)
            status.at += 1
        else:  # it has arrived, or was driven off its route
            release(mask_state, world, dispatch, train)
            status.at = status.length = 0


@inner
def open_round(mask_state: MaskState, world: World, dispatch: DispatchState) -> None:
    """Queue the trains that could move in the coming step but need orders: first those on the map."""
    track_trains(mask_state, world, dispatch)
    refresh(mask_state, world, dispatch)
    round_ = dispatch.round[0]
    round_.time, round_.queued, round_.served, round_.surveyed = now(world), 0, 0, False
    for off_map in range(0 if world.clock[0].over else 2):
        for train in dispatch.order:
            if is_off_map(world.trains[train]) == off_map and _is_asked(world, dispatch, train):
                dispatch.queue[round_.queued] = train
                round_.queued += 1


@inline
def _is_asked(world: World, dispatch: DispatchState, train: int) -> bool:
    me, status = world.trains[train], dispatch.statuses[train]
    if me.state == DONE or me.deadlocked or status.ask_at > now(world) or position(world, train) == NONE:
        return False
    if status.side != NONE and (
        is_off_map(me) or not world.nodes[me.node].is_fork or not is_due(world, dispatch, train)
    ):
        return False
    return needs_orders(world, dispatch, train) and earliest_move(world, train) == now(world) + 1


@inner
def _offer_sides(mask_state: MaskState, world: World, dispatch: DispatchState, train: int) -> bool:
    """Find the train a route by each side, and set its mask. Returns whether it has a real decision."""
    me, status = world.trains[train], dispatch.statuses[train]
    sides = 2 if not is_off_map(me) and world.nodes[me.node].is_fork else 1
    current = next_side(world, dispatch, train)
    settled = current != NONE and _cannot_improve(world, dispatch, train)
    searches = sides == 2 or not settled
    if searches:
        release(mask_state, world, dispatch, train)
    for side in range(2):
        length = 0
        if side < sides and not (side == current and settled):
            length = search(mask_state, world, dispatch, train, side, dispatch.offered[side])
        note_offer(world, dispatch, train, side, length, dispatch.round[0].timed)
        if side == current and not _beats_route(dispatch, train, side):
            offer_current_route(world, dispatch, train, side)
        status.mask[side] = dispatch.offers[side].length > 0
    if searches:
        claim(mask_state, world, dispatch, train)
    # At a fork with one way open, waiting gains nothing unless a join follows.
    may_wait = is_off_map(me) or world.nodes[me.node].before_join or status.mask[LEFT] == status.mask[RIGHT]
    status.mask[STOP] = may_wait
    return may_wait and status.mask[LEFT] + status.mask[RIGHT] > 0


@inline
def _cannot_improve(world: World, dispatch: DispatchState, train: int) -> bool:
    status = dispatch.statuses[train]
    if not dispatch.round[0].routed:
        return False
    if dispatch.round[0].timed:
        return dispatch.routes[train, status.length - 1].time <= earliest_arrival(world, train)
    return status.length - status.at - 1 <= cells_to_go(world, train)


@inline
def _beats_route(dispatch: DispatchState, train: int, side: int) -> bool:
    status, offer = dispatch.statuses[train], dispatch.offers[side]
    if not dispatch.round[0].routed:
        return True
    if dispatch.round[0].timed:
        return offer.length > 0 and offer.arrival < dispatch.routes[train, status.length - 1].time
    return 0 < offer.length < status.length - status.at


@inner
def commit(mask_state: MaskState, world: World, dispatch: DispatchState, train: int, choice: int, real: bool) -> None:
    """Carry out a choice among the offers just made. One that the mask forbids gives way to the quickest."""
    status = dispatch.statuses[train]
    overridden = not status.mask[choice]
    if overridden:
        choice = quickest_choice(dispatch)
    if real:
        status.choice, status.overridden = choice, overridden
    _carry_out(mask_state, world, dispatch, train, choice, real)


@inline
def _take_side(
    mask_state: MaskState, world: World, dispatch: DispatchState, train: int, choice: int, real: bool
) -> None:
    status, off_map = dispatch.statuses[train], is_off_map(world.trains[train])
    if choice == STOP:
        status.stops += real and not off_map
        status.side, status.stops_here = NONE, status.stops_here + real
        pause = min(1 + status.stops_here // STOPS_PER_REPEAT, dispatch.round[0].stop_repeat)
        # Waiting trains are asked in the same steps, so that priority settles who gets the track.
        status.ask_at = now(world) + (pause * PATIENCE - now(world) % PATIENCE if off_map else pause)
        return
    status.side, status.ask_at = choice, now(world) + PATIENCE
    if not dispatch.offers[choice].is_current:
        dispatch.round[0].routes_added += status.length == 0 or _repeats_route(dispatch, train, choice)
        release(mask_state, world, dispatch, train)
        status.at, status.length = (NONE if off_map else 0), dispatch.offers[choice].length
        copy_visits(dispatch.offered[choice], 0, status.length, dispatch.routes[train])
        claim(mask_state, world, dispatch, train)
        dispatch.round[0].routes_set += 1


@inline
def _repeats_route(dispatch: DispatchState, train: int, side: int) -> bool:
    status, offered = dispatch.statuses[train], dispatch.offered[side]
    first = max(status.at, 0)
    if dispatch.round[0].timed or status.length - first != dispatch.offers[side].length:
        return False
    differences = 0
    for index in range(status.length - first):
        differences += dispatch.routes[train, first + index].node != offered[index].node
    return differences == 0


make_offers = by_type({mask.mask_state: mask.make_offers or _offer_sides for mask in MASKS.values()})
_carry_out = by_type({mask.mask_state: mask.carry_out or _take_side for mask in MASKS.values()})


@inner
def next_decision(mask_state: MaskState, world: World, dispatch: DispatchState) -> int:
    """One train at a time: the next in the queue that has a real decision, with its offers made, or NONE."""
    round_ = dispatch.round[0]
    while round_.served < round_.queued:
        train = dispatch.queue[round_.served]
        round_.served += 1
        if make_offers(mask_state, world, dispatch, train):
            dispatch.statuses[train].deciding = True
            return train
        commit(mask_state, world, dispatch, train, quickest_choice(dispatch), False)
    return NONE


@inner
def survey_round(mask_state: MaskState, world: World, dispatch: DispatchState) -> int:
    """All trains at once: set every mask from the same state. Returns the first with a real decision, or NONE."""
    for train in range(len(world.trains)):
        status, me = dispatch.statuses[train], world.trains[train]
        side = status.side
        if side == NONE:
            side = STOP if is_off_map(me) or me.state == DONE else max(next_side(world, dispatch, train), LEFT)
        for choice in range(3):
            status.mask[choice] = choice == side
    first, dispatch.round[0].surveyed = NONE, True
    for train in dispatch.queue[: dispatch.round[0].queued]:
        dispatch.statuses[train].deciding = make_offers(mask_state, world, dispatch, train)
        keep_offers(dispatch, train)
        if first == NONE and dispatch.statuses[train].deciding:
            first = train
    return first


@inner
def commit_round(mask_state: MaskState, world: World, dispatch: DispatchState) -> None:
    """Carry out, in order, the `choice` in each deciding train's status, and the only choice of the others.

    A train's routes are searched again only once an earlier train's choice may have excluded them.
    """
    round_ = dispatch.round[0]
    routes_set, offers_stand = round_.routes_set, True
    for train in dispatch.queue[round_.served : round_.queued]:
        status = dispatch.statuses[train]
        choice, side = status.choice, status.side
        if not status.deciding:
            choice = STOP if status.mask[STOP] else (LEFT if status.mask[LEFT] else RIGHT)
        if choice != STOP or not status.mask[STOP]:
            if offers_stand or round_.independent:
                recall_offers(dispatch, train)
            else:
                make_offers(mask_state, world, dispatch, train)
        commit(mask_state, world, dispatch, train, choice, status.deciding)
        # A mask with routes looks at the others' routes, and one without at the sides that they were told to take.
        offers_stand &= round_.routes_set == routes_set and (round_.routed or status.side == side)
    round_.served = round_.queued
