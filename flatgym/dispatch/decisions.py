"""Real decisions only (Wälter 6.8.8): who is asked in a step, what each may choose, and what a choice commits to.

A round is one simulator step's queue of trains at a decision point. Those with one allowed choice get it unasked.
"""

import numpy as np

from flatgym.dispatch.desk import Desk, copy_visits, estimate_times, next_side, shortest_route
from flatgym.dispatch.driver import is_due, needs_orders
from flatgym.jit import FAR, NONE, inline, inner
from flatgym.masks.registry import Guard, claim, move_on, refresh, release, search
from flatgym.rail.network import LEFT, RIGHT, STOP
from flatgym.world import (
    DONE,
    World,
    cells_left,
    cells_to_go,
    earliest_arrival,
    earliest_move,
    is_off_map,
    now,
    position,
)

PATIENCE = 3  # steps between asking a train that waits off the map, or that is stuck at a fork


@inner
def track_trains(guard: Guard, world: World, desk: Desk) -> None:
    """Bring routes and the guard up to date with the step just made."""
    for train in range(len(world.trains)):
        me, duty = world.trains[train], desk.duties[train]
        duty.deciding = False
        if me.node == duty.node and (me.state != DONE or duty.length == 0):
            continue
        duty.node, duty.side, duty.ask_at = me.node, NONE, 0
        if duty.at + 1 < duty.length and desk.routes[train, duty.at + 1].node == me.node:
            move_on(guard, world, desk, train)
            duty.at += 1
        else:  # it has arrived, or was driven off its route
            release(guard, world, desk, train)
            duty.at = duty.length = 0


@inner
def open_round(guard: Guard, world: World, desk: Desk) -> None:
    """Queue the trains that could move in the coming step but need orders: first those on the map."""
    track_trains(guard, world, desk)
    refresh(guard, world, desk)
    round_ = desk.round[0]
    round_.queued = round_.served = 0
    for off_map in range(0 if world.clock[0].over else 2):
        for train in desk.order:
            if is_off_map(world.trains[train]) == off_map and _is_asked(world, desk, train):
                desk.queue[round_.queued] = train
                round_.queued += 1


@inline
def _is_asked(world: World, desk: Desk, train: int) -> bool:
    me, duty = world.trains[train], desk.duties[train]
    if me.state == DONE or me.deadlocked or duty.ask_at > now(world) or position(world, train) == NONE:
        return False
    if duty.side != NONE and (is_off_map(me) or not world.nodes[me.node].is_fork or not is_due(world, desk, train)):
        return False
    return needs_orders(world, desk, train) and earliest_move(world, train) == now(world) + 1


@inner
def make_offers(guard: Guard, world: World, desk: Desk, train: int) -> bool:
    """Find the train a route by each side, and set its mask. Returns whether it has a real decision."""
    me, duty = world.trains[train], desk.duties[train]
    sides = 2 if not is_off_map(me) and world.nodes[me.node].is_fork else 1
    current = next_side(world, desk, train)
    settled = current != NONE and _cannot_improve(world, desk, train)
    searches = sides == 2 or not settled
    if searches:
        release(guard, world, desk, train)
    for side in range(2):
        length = 0
        if side < sides and not (side == current and settled):
            length = search(guard, world, desk, train, side, desk.offered[side])
        _note_offer(world, desk, train, side, length, desk.round[0].timed)
        if side == current and not _beats_route(desk, train, side):
            _offer_route(world, desk, train, side)
        duty.mask[side] = desk.offers[side].length > 0
    if searches:
        claim(guard, world, desk, train)
    # At a fork with one way open, waiting gains nothing unless a join follows.
    may_wait = is_off_map(me) or world.nodes[me.node].before_join or duty.mask[LEFT] == duty.mask[RIGHT]
    duty.mask[STOP] = may_wait
    return may_wait and duty.mask[LEFT] + duty.mask[RIGHT] > 0


@inner
def show_course(world: World, desk: Desk, train: int) -> None:
    """For a train that is not being asked: offer its route, or else the shortest ones, so that it can be observed."""
    current = next_side(world, desk, train)
    for side in range(2):
        length = 0
        if current == NONE and world.trains[train].state != DONE:
            length = shortest_route(world, train, side, desk.offered[side])
        _note_offer(world, desk, train, side, length, False)
    if current != NONE:
        _offer_route(world, desk, train, current)


@inline
def _cannot_improve(world: World, desk: Desk, train: int) -> bool:
    duty = desk.duties[train]
    if not desk.round[0].routed:
        return False
    if desk.round[0].timed:
        return desk.routes[train, duty.length - 1].time <= earliest_arrival(world, train)
    return duty.length - duty.at - 1 <= cells_to_go(world, train)


@inline
def _beats_route(desk: Desk, train: int, side: int) -> bool:
    duty, offer = desk.duties[train], desk.offers[side]
    if not desk.round[0].routed:
        return True
    if desk.round[0].timed:
        return offer.length > 0 and offer.arrival < desk.routes[train, duty.length - 1].time
    return 0 < offer.length < duty.length - duty.at


@inline
def _note_offer(world: World, desk: Desk, train: int, side: int, length: int, timed: bool) -> None:
    offer, route = desk.offers[side], desk.offered[side]
    offer.length, offer.arrival, offer.is_current = length, FAR, False
    if length > 0:
        if not timed:
            estimate_times(world, train, route, 0 if is_off_map(world.trains[train]) else 1, length)
        if cells_left(world, route[length - 1].leg, route[length - 1].node) == 0:
            offer.arrival = route[length - 1].time


@inline
def _offer_route(world: World, desk: Desk, train: int, side: int) -> None:
    duty = desk.duties[train]
    first = max(duty.at, 0)
    copy_visits(desk.routes[train], first, duty.length - first, desk.offered[side])
    _note_offer(world, desk, train, side, duty.length - first, desk.round[0].timed)
    desk.offers[side].is_current = True


@inline
def quickest_choice(desk: Desk) -> int:
    """The always-go choice: the offer that arrives first, and the present route among equals."""
    left, right = desk.offers[LEFT], desk.offers[RIGHT]
    if right.length == 0:
        return LEFT if left.length > 0 else STOP
    quicker = right.arrival < left.arrival or (right.arrival == left.arrival and right.is_current)
    return RIGHT if left.length == 0 or quicker else LEFT


@inner
def commit(guard: Guard, world: World, desk: Desk, train: int, choice: int, real: bool) -> None:
    """Carry out a choice among the offers just made. One that the mask forbids gives way to the quickest."""
    duty, off_map = desk.duties[train], is_off_map(world.trains[train])
    duty.overridden = real and not duty.mask[choice]
    if not duty.mask[choice]:
        choice = quickest_choice(desk)
    duty.choice = choice
    if choice == STOP:
        duty.stops += real and not off_map
        duty.side = NONE
        # Waiting trains are asked in the same steps, so that priority settles who gets the track.
        duty.ask_at = now(world) + (PATIENCE - now(world) % PATIENCE if off_map else 1)
        return
    duty.side, duty.ask_at = choice, now(world) + PATIENCE
    if not desk.offers[choice].is_current:
        release(guard, world, desk, train)
        duty.at, duty.length = (NONE if off_map else 0), desk.offers[choice].length
        copy_visits(desk.offered[choice], 0, duty.length, desk.routes[train])
        claim(guard, world, desk, train)
        desk.round[0].routes_set += 1


@inner
def next_decision(guard: Guard, world: World, desk: Desk) -> int:
    """One train at a time: the next in the queue that has a real decision, with its offers made, or NONE."""
    round_ = desk.round[0]
    while round_.served < round_.queued:
        train = desk.queue[round_.served]
        round_.served += 1
        if make_offers(guard, world, desk, train):
            desk.duties[train].deciding = True
            return train
        commit(guard, world, desk, train, quickest_choice(desk), False)
    return NONE


@inner
def survey_round(guard: Guard, world: World, desk: Desk) -> bool:
    """All trains at once: set every mask from the same state. Returns whether any train has a real decision."""
    for train in range(len(world.trains)):
        duty, me = desk.duties[train], world.trains[train]
        side = duty.side
        if side == NONE:
            side = STOP if is_off_map(me) or me.state == DONE else max(next_side(world, desk, train), LEFT)
        for choice in range(3):
            duty.mask[choice] = choice == side
    any_real = False
    for train in desk.queue[: desk.round[0].queued]:
        desk.duties[train].deciding = make_offers(guard, world, desk, train)
        any_real |= desk.duties[train].deciding
    return any_real


@inner
def commit_round(guard: Guard, world: World, desk: Desk, choices: np.ndarray) -> None:
    """Commit a surveyed round in order. Each choice is checked again, as an earlier one may have excluded it."""
    round_ = desk.round[0]
    for train in desk.queue[: round_.queued]:
        duty = desk.duties[train]
        choice = choices[train]
        if not duty.deciding:  # it gets the one choice that it was shown
            choice = STOP if duty.mask[STOP] else (LEFT if duty.mask[LEFT] else RIGHT)
        if choice != STOP or not duty.mask[STOP]:
            make_offers(guard, world, desk, train)
        commit(guard, world, desk, train, choice, duty.deciding)
    round_.served = round_.queued
