"""The search of the `cpr` mask: the shortest route over track that no train has reserved in the opposite direction.

Two things spare most of the work. A train that finds no route keeps the closed track that cut it off, and searches
again only once some of that is open. A train that has a route searches only once a quicker test has found a shorter.
"""

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, Record, inline, inner
from flatgym.engines.world import World, call_at, cells_left, is_off_map
from flatgym.masks.cpr import LARGEST_CUT, Reservations, is_open
from flatgym.masks.heap import pop, push
from flatgym.routing.routes import DispatchState, begin_route, copy_visits, first_step, next_side

CELL_COST = 4096  # track that is still free costs 1 more, which only ever breaks ties
_NO_CUT = LARGEST_CUT + 1  # in place of a count


@inner
def search(
    mask_state: Reservations, world: World, dispatch: DispatchState, train: int, side: int, route: np.ndarray
) -> int:
    """For a train whose own reservations are released."""
    node, leg = first_step(world, train, side)
    if cells_left(world, leg, node) >= UNREACHABLE or mask_state.closed[node]:
        return 0
    cut, status = mask_state.cuts[train], dispatch.statuses[train]
    if is_off_map(world.trains[train]):
        if cut.has_failed and (_still_holds(mask_state, world, cut) or _find_cut_at_target(mask_state, world, train)):
            return 0
    elif not is_open(mask_state, world, node):
        return 0
    elif side == next_side(world, dispatch, train):
        length = status.length - status.at
        if not _can_arrive_within(mask_state, world, train, node, leg, length - 3):
            copy_visits(dispatch.routes[train], status.at, length, route)
            return length
    length = _shortest_open_route(mask_state, world, train, node, leg, route)
    cut.has_failed = length == 0
    return length


@inner
def _can_arrive_within(mask_state: Reservations, world: World, train: int, node: int, leg: int, cells: int) -> bool:
    """Whether some open route ends at most this many cells after `node`. Breadth first, which needs no heap."""
    service, count, marks, queue = world.services[train], len(world.nodes), mask_state.marks, mask_state.heap
    search = mask_state.searches[0] = mask_state.searches[0] + 1
    leg = call_at(world, service, leg, node)[0]
    mark = marks[(leg - service.first_leg) * count + node]
    mark.search, mark.cells, mark.left = search, 0, cells_left(world, leg, node)
    queue[0].key, queue[0].value, head, tail = leg, node, 0, int(mark.left <= cells)
    while head < tail:
        leg, node, head = queue[head].key, queue[head].value, head + 1
        mark, here = marks[(leg - service.first_leg) * count + node], world.nodes[node]
        if mark.left == 0:
            return True
        for side in range(1 + here.is_fork):
            beyond = here.exits[side]
            left = cells_left(world, leg, beyond) if here.is_fork else mark.left - 1
            if mark.cells + left < cells and is_open(mask_state, world, beyond):
                next_leg = call_at(world, service, leg, beyond)[0]
                next_mark = marks[(next_leg - service.first_leg) * count + beyond]
                if next_mark.search != search:
                    next_mark.search, next_mark.cells, next_mark.left = search, mark.cells + 1, left
                    queue[tail].key, queue[tail].value = next_leg, beyond
                    tail += 1
    return False


@inner
def _shortest_open_route(
    mask_state: Reservations, world: World, train: int, node: int, leg: int, route: np.ndarray
) -> int:
    """A* over legs and nodes, from the first `node`. The closed track that it meets is noted in the train's cut."""
    service, count, marks, cut = world.services[train], len(world.nodes), mask_state.marks, mask_state.cuts[train]
    search = mask_state.searches[0] = mask_state.searches[0] + 1
    cut.count = 0
    state = (call_at(world, service, leg, node)[0] - service.first_leg) * count + node
    mark = marks[state]
    mark.search, mark.cost, mark.parent, mark.expanded = search, 0, NONE, False
    mark.cells, mark.left = begin_route(world, train, route) + 1, cells_left(world, leg, node)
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
        if mark.left == 0:
            return _trace(mask_state, service.first_leg, count, state, route)
        leg, node = _leg_and_node(service.first_leg, count, state)
        here = world.nodes[node]
        for side in range(1 + here.is_fork):
            beyond = here.exits[side]
            left = cells_left(world, leg, beyond) if here.is_fork else mark.left - 1  # spares a cache miss
            if left >= UNREACHABLE:
                continue
            if not is_open(mask_state, world, beyond):
                _add_to_cut(cut, beyond)
                continue
            cost = mark.cost + CELL_COST + (mask_state.held[beyond] == 0)
            onward = (call_at(world, service, leg, beyond)[0] - service.first_leg) * count + beyond
            next_mark = marks[onward]
            if next_mark.search != search or cost < next_mark.cost:
                next_mark.search, next_mark.cost, next_mark.parent = search, cost, state
                next_mark.cells, next_mark.left, next_mark.expanded = mark.cells + 1, left, False
                size = push(mask_state.heap, size, ((cost + left * CELL_COST) << 20) + left, onward)
    return 0


@inline
def _leg_and_node(leg: int, count: int, state: int) -> tuple[int, int]:
    while state >= count:  # most trains have one leg, and dividing is slow
        leg, state = leg + 1, state - count
    return leg, state


@inline
def _add_to_cut(cut: Record, node: int) -> None:
    if cut.count < LARGEST_CUT:
        cut.nodes[cut.count] = node
    cut.count = min(cut.count + 1, _NO_CUT)


@inline
def _still_holds(mask_state: Reservations, world: World, cut: Record) -> bool:
    if cut.count == _NO_CUT:
        return False
    for index in range(cut.count):  # noqa: SIM110 (numba compiles no generators)
        if is_open(mask_state, world, cut.nodes[index]):
            return False
    return True


@inner
def _find_cut_at_target(mask_state: Reservations, world: World, train: int) -> bool:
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
        if not is_open(mask_state, world, node):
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
        visit.leg, visit.node = _leg_and_node(first_leg, count, state)
        state = mask_state.marks[state].parent
    return length
