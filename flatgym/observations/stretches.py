"""The stretches of track that a route shares with other trains' routes, and what lies along it before each."""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, Record, inline, record
from flatgym.engines.world import World, is_off_map
from flatgym.observations.passages import ALL, ENDS, Passages, bypass, siding_room
from flatgym.observations.ways import Ways

MOST_SIDINGS, NEARBY = 4, 40  # sidings are looked for within this many cells

STRETCH = record(  # shared with one other train; `first` and `last` count along our route
    first=np.int32,
    last=np.int32,
    passage=np.int32,  # the other train's, at `first`
    head_on=np.bool_,
    lead=np.int32,  # steps by which we would leave it before the other train enters
    lag=np.int32,  # and by which we would enter after it has left
    urgency=np.float32,  # the lowest is the most urgent
)
MARK = record(  # what lies along our route before one of its cells
    bypasses=np.int32,
    signals=np.int32,
    trains=np.int32,
    siding=np.int32,  # the room in the siding that branches off in this cell
)


class ConflictsView(NamedTuple):
    routes: Passages
    ways: Ways
    stretches: np.ndarray  # (2 * trains,) STRETCH; this and the next two are scratch space
    stretch_of: np.ndarray  # (2, trains) each train's stretch with us, by `head_on`; all NONE between rows
    marks: np.ndarray  # (horizon + 2,) MARK
    beside: np.ndarray  # (nodes,) 1 with other track on the left only, and -1 on the right only
    entries: np.ndarray  # (nodes,) how many nodes lead into each
    head_on: int
    following: int


@inline
def mark_route(view: ConflictsView, world: World, train: int, route: np.ndarray) -> None:
    bypasses = signals = trains = sidings = 0
    for cell in range(len(route)):
        mark, visit = view.marks[cell], route[cell]
        mark.bypasses, mark.signals, mark.trains, mark.siding = bypasses, signals, trains, 0
        occupant = world.occupant[world.nodes[visit.node].resource]
        trains += occupant != NONE and occupant != train
        if cell + 1 < len(route) and (cell > 0 or is_off_map(world.trains[train])):
            signals += world.nodes[visit.node].before_join
            other_exit = bypass(world, visit.leg, visit.node, route[cell + 1].node)
            if other_exit != NONE:
                bypasses += 1
                if sidings < MOST_SIDINGS and cell < NEARBY:
                    mark.siding = siding_room(view.routes, world, train, visit.leg, other_exit)
                    sidings += mark.siding > 0


@inline
def find_stretches(view: ConflictsView, world: World, train: int, route: np.ndarray) -> int:
    """The first stretch that each other train shares with the route, in each direction. Returns how many."""
    index, count = view.routes, 0
    for cell in range(len(route)):
        for head_on in range(2 if cell > 0 else 1):
            node, before = _node_at(world, route, cell, head_on), NONE
            chain = ALL
            if cell > head_on:  # unless tracks merge here, a train that is not at an end was met in the cell before
                before = _node_at(world, route, cell - 1, head_on)
                chain = ALL if _may_merge(view, world, before, node, head_on) else ENDS
            number = index.first[node, chain]
            while number != NONE:
                passage = index.passages[number]
                if passage.train != train and passage.cells >= head_on and _is_new(index, number, before, head_on):
                    known = view.stretch_of[head_on, passage.train]
                    if known == NONE:
                        view.stretch_of[head_on, passage.train], known, count = count, count, count + 1
                        stretch = view.stretches[known]
                        stretch.first, stretch.last, stretch.passage, stretch.head_on = cell, cell, number, head_on
                    stretch = view.stretches[known]
                    if stretch.last >= cell - 1:
                        stretch.last = max(stretch.last, _last_shared(index, world, route, cell, number, head_on))
                number = passage.next[chain]
    for stretch in view.stretches[:count]:
        passage = index.passages[stretch.passage]
        view.stretch_of[int(stretch.head_on), passage.train] = NONE
        room = passage.cells - 1 if stretch.head_on else index.listings[passage.train].count - 1 - passage.cells
        stretch.last = min(stretch.last, stretch.first + room)
        entry, exit_ = ends_of(index, stretch)
        stretch.lead, stretch.lag = entry.time - route[stretch.last].time, route[stretch.first].time - exit_.time
        apart = max(stretch.lead, stretch.lag, 0) if stretch.head_on else abs(passage.time - route[stretch.first].time)
        stretch.urgency = 2 * stretch.first + entry.cells + 2 * apart
    return count


@inline
def _node_at(world: World, route: np.ndarray, cell: int, head_on: int) -> int:
    return world.nodes[route[cell].node].opposite if head_on else route[cell].node


@inline
def _may_merge(view: ConflictsView, world: World, before: int, node: int, head_on: int) -> bool:
    """Whether a train can use `node` without using `before` next to it."""
    if head_on:
        return world.nodes[node].is_fork or world.nodes[node].exits[0] != before or before == NONE
    return view.entries[node] > 1 or before == node


@inline
def _is_new(index: Passages, number: int, before: int, head_on: int) -> bool:
    """Whether the passage's train does not also use the node `before`, for our previous cell."""
    passage = index.passages[number]
    if head_on:
        return passage.cells + 1 == index.listings[passage.train].count or index.passages[number + 1].node != before
    return passage.cells == 0 or index.passages[number - 1].node != before


@inline
def _last_shared(index: Passages, world: World, route: np.ndarray, cell: int, number: int, head_on: int) -> int:
    """Up to which of our cells a passage's train uses the same track."""
    passage, way = index.passages[number], 1 - 2 * head_on
    room = passage.cells - 1 if head_on else index.listings[passage.train].count - 1 - passage.cells
    most, cells = min(room, len(route) - 1 - cell), 1
    while cells <= most and index.passages[number + way * cells].node == _node_at(world, route, cell + cells, head_on):
        cells += 1
    return cell + cells - 1


@inline
def ends_of(index: Passages, stretch: Record) -> tuple[Record, Record]:
    """The other train's passages into and out of a stretch. Head-on, it enters at our `last` cell."""
    length = stretch.last - stretch.first
    entry = stretch.passage - length if stretch.head_on else stretch.passage + 0
    return index.passages[entry], index.passages[entry + length]


@inline
def take_most_urgent(stretches: np.ndarray, head_on: bool) -> int:
    best, urgency = NONE, float(UNREACHABLE)
    for number in range(len(stretches)):
        if stretches[number].head_on == head_on and stretches[number].urgency < urgency:
            best, urgency = number, stretches[number].urgency
    if best != NONE:
        stretches[best].urgency = UNREACHABLE
    return best
