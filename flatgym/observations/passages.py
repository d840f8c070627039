"""Which trains mean to pass each node, and when: the routes that they have chosen, looked up by node."""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, inline, inner, record, records
from flatgym.engines.world import World, call_at, cells_left, crowd, earliest_move, now, position, shortest_side
from flatgym.observations.observer import squash
from flatgym.routing.routes import DispatchState

CELLS, STEPS = 8.0, 12.0  # a distance or a time of this size becomes a half
BYPASS_DETOUR = 16  # cells; a fork is a bypass if its other side is at most this much longer
SIDING_SEARCH = 40  # cells looked at behind a fork for a place to wait

ALL, ENDS = range(2)  # a node's two chains: of all its passages, and of those that begin or end a train's run
_UNCHAINED = -2

PASSAGE = record(  # a train's passages lie side by side, in the order of its route
    train=np.int32,
    node=np.int32,
    cells=np.int32,  # from the train to the node
    time=np.int32,  # of entering, if nothing is in the way
    bypasses=np.int32,  # that the train can still take before the node
    signals=np.int32,  # cells before the node in which it can be told to wait
    next=(np.int32, 2),  # in each of the node's chains, or NONE
)
LISTING = record(first=np.int32, count=np.int32, route_length=np.int32, next_node=np.int32, arrival=np.int32)
UPDATE = record(
    time=np.int64, routes_set=np.int64, used=np.int64, crowd=np.int64
)  # crowd: the trains that have not arrived


class Passages(NamedTuple):
    passages: np.ndarray  # PASSAGE
    first: np.ndarray  # (nodes + 1, 2) the first passage of each chain, or NONE; the spare last node answers for NONE
    listings: np.ndarray  # (trains,) LISTING: each train's passages, and the route that they were made from
    update: np.ndarray  # (1,) UPDATE
    stack: np.ndarray  # scratch space
    horizon: int  # cells of each route


def new_passages(world: World, horizon: int) -> Passages:
    return Passages(
        passages=records(PASSAGE, 2 * len(world.trains) * (horizon + 1)),
        first=np.full((len(world.nodes) + 1, 2), NONE, np.int32),
        listings=records(LISTING, len(world.trains)),
        update=records(UPDATE, 1, time=NONE),
        stack=np.zeros((SIDING_SEARCH + 2, 2), np.int32),
        horizon=horizon,
    )


@inner
def update_passages(index: Passages, world: World, dispatch: DispatchState) -> None:
    """List every train anew in each step. Within a step, list again only those whose route has changed."""
    update, routes_set = index.update[0], dispatch.round[0].routes_set
    if update.time == now(world) and update.routes_set == routes_set:
        return
    afresh = update.time != now(world) or 2 * update.used > len(index.passages)
    if afresh:
        for node in range(len(index.first)):
            index.first[node, ALL] = index.first[node, ENDS] = NONE
        update.used, update.crowd = 0, crowd(world)
    update.time, update.routes_set = now(world), routes_set
    for train in range(len(world.trains)):
        listing, status = index.listings[train], dispatch.statuses[train]
        if afresh:
            listing.count = 0
        if status.length == 0 and world.trains[train].node == NONE:
            continue
        next_node = arrival = NONE
        if status.at + 1 < status.length:
            next_node = dispatch.routes[train, status.at + 1].node
            arrival = dispatch.routes[train, status.length - 1].time
        is_same = listing.route_length == status.length and listing.next_node == next_node
        if afresh or not is_same or listing.arrival != arrival:
            _strike_off(index, train)
            listing.route_length, listing.next_node, listing.arrival = status.length, next_node, arrival
            _list_train(index, world, dispatch, train)


@inline
def _strike_off(index: Passages, train: int) -> None:
    listing = index.listings[train]
    for number in range(listing.first, listing.first + listing.count):
        passage = index.passages[number]
        for chain in range(1 if passage.next[ENDS] == _UNCHAINED else 2):
            before = index.first[passage.node, chain]
            if before == number:
                index.first[passage.node, chain] = passage.next[chain]
                continue
            while index.passages[before].next[chain] != number:
                before = index.passages[before].next[chain]
            index.passages[before].next[chain] = passage.next[chain]


@inline
def _list_train(index: Passages, world: World, dispatch: DispatchState, train: int) -> None:
    """Along its route, or its shortest path if it has none."""
    me, service, status = world.trains[train], world.services[train], dispatch.statuses[train]
    listing, update, route = index.listings[train], index.update[0], dispatch.routes[train]
    listing.first = update.used
    node, leg, at = position(world, train), me.leg, max(status.at, 0)
    time, leave = float(now(world)), float(earliest_move(world, train))
    if me.node == NONE:
        time, leave = leave, leave + service.pace
    bypasses, signals, has_stood = 0, 0, True
    for cells in range(index.horizon + 1):
        leg, leave_at = call_at(world, service, leg, node)
        beyond = NONE
        if at + cells + 1 < status.length:
            beyond = route[at + cells + 1].node
            if dispatch.round[0].timed:
                leave_at = route[at + cells + 1].time
        elif 0 < cells_left(world, leg, node) < UNREACHABLE:
            beyond = world.nodes[node].exits[shortest_side(world, leg, node)]

        passage = index.passages[update.used]
        passage.train, passage.node, passage.cells, passage.time = train, node, cells, int(min(time, UNREACHABLE))
        passage.bypasses, passage.signals = bypasses, signals
        passage.next[ALL], passage.next[ENDS], index.first[node, ALL] = index.first[node, ALL], _UNCHAINED, update.used
        stands = beyond == node  # a stranded train's route repeats its cell
        if has_stood or stands or beyond == NONE or cells == index.horizon:
            passage.next[ENDS], index.first[node, ENDS] = index.first[node, ENDS], update.used
        update.used, has_stood = update.used + 1, stands
        if beyond == NONE:
            break
        if cells > 0 or status.side == NONE:  # it has no orders for this cell yet
            bypasses += bypass(world, leg, node, beyond) != NONE
            signals += world.nodes[node].before_join
        node, time = beyond, max(leave, leave_at)
        leave = time + service.pace
    listing.count = update.used - listing.first


@inline
def bypass(world: World, leg: int, node: int, beyond: int) -> int:
    """A fork's other exit than `beyond`, if it is no long way round; otherwise NONE."""
    exits = world.nodes[node].exits
    if exits[1] == NONE:
        return NONE
    other = exits[1] if exits[0] == beyond else exits[0]
    longest = min(cells_left(world, leg, node) + BYPASS_DETOUR, UNREACHABLE - 1)
    return other if cells_left(world, leg, other) <= longest else NONE


@inline
def is_opposed(index: Passages, world: World, train: int, node: int) -> bool:
    """Whether another train means to drive the track into this node the other way."""
    number = index.first[world.nodes[node].opposite, ALL]
    while number != NONE:
        passage = index.passages[number]
        if passage.train != train and passage.cells > 0:
            return True
        number = passage.next[ALL]
    return False


@inner
def siding_room(index: Passages, world: World, train: int, leg: int, first: int) -> int:
    """The most free cells of plain track, from `first` on, in which a train could wait out of all opposing routes.

    Such a siding ends at a join, or at the train's target. It is 0 if there is none nearby.
    """
    stack, longest = index.stack, cells_left(world, leg, first) + BYPASS_DETOUR
    stack[0, 0], stack[0, 1] = first, 0
    depth, room = 1, 0
    for _ in range(SIDING_SEARCH):
        if depth == 0:
            break
        depth -= 1
        number, free = stack[depth, 0], stack[depth, 1]
        node = world.nodes[number]
        if cells_left(world, leg, number) > longest or is_opposed(index, world, train, number):
            continue
        occupant = world.occupant[node.resource]
        if occupant != NONE and world.trains[occupant].deadlocked:
            continue
        free = 0 if node.is_switch else free + (occupant == NONE)
        if cells_left(world, leg, number) == 0:
            return SIDING_SEARCH
        if node.before_join or free >= 8:
            room = max(room, free)
            if free > 0:
                continue
        for side in range(2 if occupant == NONE or not node.is_switch else 0):
            if node.exits[side] != NONE:
                stack[depth, 0], stack[depth, 1] = node.exits[side], free
                depth += 1
    return room


@inline
def nearness(cells: int) -> float:
    """1 for what is here, and 0 for what never comes."""
    return 1 - squash(cells / CELLS) if 2 * cells < UNREACHABLE else 0.0


@inline
def steps_stood(world: World, dispatch: DispatchState, train: int) -> int:
    """Steps that a train has spent in its cell."""
    return 0 if world.trains[train].node == NONE else now(world) - dispatch.statuses[train].moved_at
