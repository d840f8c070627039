"""Complete path reservation (Wälter 6.7 and 6.8.9.4).

A choice is allowed if some route from it to the target uses no track that another train has reserved in the opposite
direction. No two trains can then meet head-on, whatever breaks down, and a ring of waiting trains moves as one. The
route on offer is the shortest such route; among equals, the one that reserves the least track that is still free.

A train that finds no route keeps the closed track that cut it off, and searches again only once some of that is open.
"""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, Record, inline, inner, record, records
from flatgym.engines.world import World, call_at, cells_left, is_off_map, now
from flatgym.masks.heap import ENTRY, pop, push
from flatgym.routing.routes import DispatchState, begin_route, estimate_times, first_step, next_side

CELL_COST = 4096  # track that is still free costs 1 more, which only ever breaks ties
_LARGEST_CUT = 63
_NO_CUT = _LARGEST_CUT + 1  # in place of a count

VISITOR = record(train=np.int32, visit=np.int32)
MARK = record(search=np.int64, cost=np.int64, parent=np.int32, cells=np.int32, expanded=np.bool_)
CUT = record(  # closed nodes that every route of a waiting train would have to enter one of
    has_failed=np.bool_,  # the train's last search; the rest counts only then
    count=np.int32,
    nodes=(np.int32, _LARGEST_CUT),
)


class Reservations(NamedTuple):
    held: np.ndarray  # (nodes + 1,) routes that will enter each node; the spare last entry answers for NONE
    closed: np.ndarray  # (nodes,) whether a train that was stranded before a take-over stands in the cell
    follows: np.ndarray  # (trains, longest) VISITOR: who enters each cell of a route before; only after a take-over
    cuts: np.ndarray  # (trains,) CUT
    entries: np.ndarray  # (nodes, 4) each node's predecessors, or NONE
    targets: np.ndarray  # the nodes that serve each goal, end to end
    first_target: np.ndarray  # (goals + 1,)
    marks: np.ndarray  # (legs * nodes,) MARK
    heap: np.ndarray  # ENTRY
    searches: np.ndarray  # (1,) tells this search's marks from old ones


def new_reservations(world: World) -> Reservations:
    states = len(world.nodes) * int((world.services["last_leg"] - world.services["first_leg"]).max() + 1)
    source, side = np.nonzero(world.nodes["exits"] != NONE)
    entries = np.full((len(world.nodes), 4), NONE, np.int32)
    entries[world.nodes["exits"][source, side], world.nodes["heading"][source]] = source
    goals, targets = np.divmod(np.flatnonzero(world.serves), len(world.nodes))
    return Reservations(
        held=np.zeros(len(world.nodes) + 1, np.int32),
        closed=np.zeros(len(world.nodes), np.bool_),
        follows=records(VISITOR, (0, 0)),
        cuts=records(CUT, len(world.trains)),
        entries=entries,
        targets=targets,
        first_target=np.searchsorted(goals, np.arange(len(world.serves) + 1)),
        marks=records(MARK, states),
        heap=records(ENTRY, 2 * states + 2),
        searches=np.zeros(1, np.int64),
    )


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


@inline
def refresh(mask_state: Reservations, world: World, dispatch: DispatchState) -> None:
    """After a take-over some routes may oppose each other. Until they no longer do, trains enter each cell in a fixed
    order, and none is asked or departs. The dispatch state is timed for that long, so that any train can be held.
    """
    if dispatch.round[0].timed:
        _take_turns(mask_state, world, dispatch)


@inner
def _take_turns(mask_state: Reservations, world: World, dispatch: DispatchState) -> None:
    is_opposed = False
    for train in range(len(world.trains)):
        status = dispatch.statuses[train]
        if status.at + 1 == status.length:  # a stranded train has made room, and stays here
            status.length = 0
        for visit in dispatch.routes[train, status.at + 1 : status.length]:
            is_opposed |= not _is_open(mask_state, world, visit.node)
    dispatch.round[0].timed = is_opposed
    dispatch.round[0].routes_set += 1
    for train in range(len(world.trains)):
        status = dispatch.statuses[train]
        status.side, status.ask_at = NONE, now(world) + is_opposed
        if is_opposed and status.length > 0:
            before = mask_state.follows[train, status.at + 1]
            other = dispatch.statuses[before.train]
            has_turn = before.train == NONE or other.length == 0 or other.at >= before.visit
            estimate_times(world, train, dispatch.routes[train], status.at + 1, status.length)
            dispatch.routes[train, status.at + 1].time += not has_turn
            status.side = next_side(world, dispatch, train)


@inline
def _is_open(mask_state: Reservations, world: World, node: int) -> bool:
    return mask_state.held[world.nodes[node].opposite] == 0 and not mask_state.closed[node]


@inner
def search(
    mask_state: Reservations, world: World, dispatch: DispatchState, train: int, side: int, route: np.ndarray
) -> int:
    """For a train whose own reservations are released."""
    node, leg = first_step(world, train, side)
    if cells_left(world, leg, node) >= UNREACHABLE or mask_state.closed[node]:
        return 0
    if not is_off_map(world.trains[train]):
        return _shortest_open_route(mask_state, world, train, side, route) if _is_open(mask_state, world, node) else 0
    cut = mask_state.cuts[train]
    if cut.has_failed and (_still_holds(mask_state, world, cut) or _find_cut_around_target(mask_state, world, train)):
        return 0
    length = _shortest_open_route(mask_state, world, train, side, route)
    cut.has_failed = length == 0
    return length


@inner
def _shortest_open_route(mask_state: Reservations, world: World, train: int, side: int, route: np.ndarray) -> int:
    """A* over legs and nodes. The closed track that it meets is noted in the train's cut."""
    service, count, marks, cut = world.services[train], len(world.nodes), mask_state.marks, mask_state.cuts[train]
    node, leg = first_step(world, train, side)
    mask_state.searches[0] += 1
    cut.count = 0
    state = (call_at(world, service, leg, node)[0] - service.first_leg) * count + node
    mark = marks[state]
    mark.search, mark.cost, mark.parent, mark.expanded = mask_state.searches[0], 0, NONE, False
    mark.cells = begin_route(world, train, route) + 1
    size = push(mask_state.heap, 0, 0, state)
    while size > 0:
        state, size = pop(mask_state.heap, size)
        mark = marks[state]
        if mark.expanded:
            continue
        if mark.cells > len(route):
            cut.count = _NO_CUT  # a shorter way here could open while the cut holds
            continue
        mark.expanded = True
        leg, node = service.first_leg + state // count, state % count
        if cells_left(world, leg, node) == 0:
            return _trace(mask_state, service.first_leg, count, state, route)
        for beyond in world.nodes[node].exits:
            left = cells_left(world, leg, beyond)
            if left >= UNREACHABLE:
                continue
            if not _is_open(mask_state, world, beyond):
                _add_to_cut(cut, beyond)
                continue
            cost = mark.cost + CELL_COST + (mask_state.held[beyond] == 0)
            onward = (call_at(world, service, leg, beyond)[0] - service.first_leg) * count + beyond
            next_mark = marks[onward]
            if next_mark.search != mask_state.searches[0] or cost < next_mark.cost:
                next_mark.search, next_mark.cost, next_mark.parent = mask_state.searches[0], cost, state
                next_mark.cells, next_mark.expanded = mark.cells + 1, False
                size = push(mask_state.heap, size, ((cost + left * CELL_COST) << 20) + left, onward)
    return 0


@inline
def _add_to_cut(cut: Record, node: int) -> None:
    if cut.count < _LARGEST_CUT:
        cut.nodes[cut.count] = node
    cut.count = min(cut.count + 1, _NO_CUT)


@inline
def _still_holds(mask_state: Reservations, world: World, cut: Record) -> bool:
    if cut.count == _NO_CUT:
        return False
    for index in range(cut.count):  # noqa: SIM110 (numba compiles no generators)
        if _is_open(mask_state, world, cut.nodes[index]):
            return False
    return True


@inner
def _find_cut_around_target(mask_state: Reservations, world: World, train: int) -> bool:
    """Search backwards from the target. Where only its surroundings are closed, that is far quicker than A*."""
    service, cut, marks = world.services[train], mask_state.cuts[train], mask_state.marks
    mask_state.searches[0] += 1
    found, count, cut.count = mask_state.heap, 0, 0  # the heap's room serves as a plain queue
    goal = world.legs[service.last_leg].goal
    for node in mask_state.targets[mask_state.first_target[goal] : mask_state.first_target[goal + 1]]:
        found[count].value, marks[node].search = node, mask_state.searches[0]
        count += 1
    for index in range(len(world.nodes)):
        if index == count:
            break
        node = found[index].value
        if node == service.start or cut.count == _NO_CUT:
            return False
        if not _is_open(mask_state, world, node):
            _add_to_cut(cut, node)
            continue
        for before in mask_state.entries[node]:
            if before != NONE and marks[before].search != mask_state.searches[0]:
                found[count].value, marks[before].search = before, mask_state.searches[0]
                count += 1
    return True


@inline
def _trace(mask_state: Reservations, first_leg: int, count: int, state: int, route: np.ndarray) -> int:
    length = mask_state.marks[state].cells
    while state != NONE:
        visit = route[mask_state.marks[state].cells - 1]
        visit.leg, visit.node = first_leg + state // count, state % count
        state = mask_state.marks[state].parent
    return length
