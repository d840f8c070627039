"""Complete path reservation (Wälter 6.7 and 6.8.9.4).

A choice is allowed if some route from it to the target uses no track that another train has reserved in the opposite
direction. No two trains can then meet head-on, whatever breaks down, and a ring of waiting trains moves as one. The
route on offer is the shortest such route; among equals, the one that reserves the least track that is still free.
"""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, inline, inner, record, records
from flatgym.engines.world import World, call_at, cells_left, is_off_map
from flatgym.masks.heap import ENTRY, pop, push
from flatgym.routing.routes import DispatchState, begin_route, first_step

CELL_COST = 4096  # track that is still free costs 1 more, which only ever breaks ties

MARK = record(search=np.int64, cost=np.int64, parent=np.int32, cells=np.int32, closed=np.bool_)


class Reservations(NamedTuple):
    held: np.ndarray  # (nodes + 1,) routes that will enter each node; the spare last entry answers for NONE
    marks: np.ndarray  # (legs * nodes,) MARK
    heap: np.ndarray  # ENTRY
    searches: np.ndarray  # (1,) tells this search's marks from old ones


def new_reservations(world: World) -> Reservations:
    states = len(world.nodes) * int((world.services["last_leg"] - world.services["first_leg"]).max() + 1)
    held = np.zeros(len(world.nodes) + 1, np.int32)
    return Reservations(held, records(MARK, states), records(ENTRY, 2 * states + 2), np.zeros(1, np.int64))


@inline
def _count(mask_state: Reservations, dispatch: DispatchState, train: int, change: int) -> None:
    status = dispatch.statuses[train]
    for index in range(max(status.at + 1, 1), status.length):  # a train is put on its start, and drives no track to it
        mask_state.held[dispatch.routes[train, index].node] += change


@inline
def claim(mask_state: Reservations, world: World, dispatch: DispatchState, train: int) -> None:
    _count(mask_state, dispatch, train, 1)


@inline
def release(mask_state: Reservations, world: World, dispatch: DispatchState, train: int) -> None:
    _count(mask_state, dispatch, train, -1)


@inline
def move_on(mask_state: Reservations, world: World, dispatch: DispatchState, train: int) -> None:
    at = dispatch.statuses[train].at
    if at != NONE:
        mask_state.held[dispatch.routes[train, at + 1].node] -= 1


@inner
def search(
    mask_state: Reservations, world: World, dispatch: DispatchState, train: int, side: int, route: np.ndarray
) -> int:
    """A* over legs and nodes, for a train whose own reservations are released."""
    service, count, marks = world.services[train], len(world.nodes), mask_state.marks
    node, leg = first_step(world, train, side)
    if cells_left(world, leg, node) >= UNREACHABLE:
        return 0
    if not is_off_map(world.trains[train]) and mask_state.held[world.nodes[node].opposite] > 0:
        return 0
    mask_state.searches[0] += 1
    state = (call_at(world, service, leg, node)[0] - service.first_leg) * count + node
    mark = marks[state]
    mark.search, mark.cost, mark.parent, mark.closed = mask_state.searches[0], 0, NONE, False
    mark.cells = begin_route(world, train, route) + 1
    size = push(mask_state.heap, 0, 0, state)
    while size > 0:
        state, size = pop(mask_state.heap, size)
        mark = marks[state]
        if mark.closed or mark.cells > len(route):
            continue
        mark.closed = True
        leg, node = service.first_leg + state // count, state % count
        if cells_left(world, leg, node) == 0:
            return _trace(mask_state, service.first_leg, count, state, route)
        for beyond in world.nodes[node].exits:
            left = cells_left(world, leg, beyond)
            if left >= UNREACHABLE or mask_state.held[world.nodes[beyond].opposite] > 0:
                continue
            cost = mark.cost + CELL_COST + (mask_state.held[beyond] == 0)
            onward = (call_at(world, service, leg, beyond)[0] - service.first_leg) * count + beyond
            next_mark = marks[onward]
            if next_mark.search != mask_state.searches[0] or cost < next_mark.cost:
                next_mark.search, next_mark.cost, next_mark.parent = mask_state.searches[0], cost, state
                next_mark.cells, next_mark.closed = mark.cells + 1, False
                size = push(mask_state.heap, size, ((cost + left * CELL_COST) << 20) + left, onward)
    return 0


@inline
def _trace(mask_state: Reservations, first_leg: int, count: int, state: int, route: np.ndarray) -> int:
    length = mask_state.marks[state].cells
    while state != NONE:
        visit = route[mask_state.marks[state].cells - 1]
        visit.leg, visit.node = first_leg + state // count, state % count
        state = mask_state.marks[state].parent
    return length
