"""Where the trains on the map will be if each takes its shortest path (Calbi and Falai 3.2)."""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, inline, inner, record, records
from flatgym.engines.world import World, call_at, cells_left, earliest_move, now, shortest_side

HORIZON = 30  # cells
MARGIN = 1  # steps; two visits this close count as a conflict

PASSAGE = record(train=np.int32, node=np.int32, toward=np.int32, enter=np.int32, leave=np.int32, next=np.int32)
CELL = record(  # the passages through one cell
    first=np.int32,  # or NONE
    node=np.int32,  # that they all use, or NONE if they differ
    leave=np.int32,  # the last one, or NONE
)


class Forecast(NamedTuple):
    passages: np.ndarray  # (trains * (HORIZON + 1),) PASSAGE, train after train, and chained by cell
    spans: np.ndarray  # (trains, 2) 0, and how many of its passages are in use
    cells: np.ndarray  # (resources,) CELL
    made_at: np.ndarray  # (1,)


def new_forecast(world: World) -> Forecast:
    passages = records(PASSAGE, len(world.trains) * (HORIZON + 1))
    spans = np.zeros((len(world.trains), 2), np.int32)
    return Forecast(passages, spans, records(CELL, len(world.occupant)), np.full(1, NONE))


@inner
def update_forecast(forecast: Forecast, world: World) -> None:
    """Once a step; later calls in the same step cost nothing."""
    if forecast.made_at[0] == now(world):
        return
    forecast.made_at[0] = now(world)
    for resource in range(len(forecast.cells)):
        forecast.cells[resource].first = forecast.cells[resource].leave = NONE
    for train in range(len(world.trains)):
        forecast.spans[train, 1] = 0 if world.trains[train].node == NONE else _add_passages(forecast, world, train)


@inline
def _add_passages(forecast: Forecast, world: World, train: int) -> int:
    """Returns how many the train has."""
    service, node, leg = world.services[train], world.trains[train].node, world.trains[train].leg
    enter, leave, pace = now(world), float(earliest_move(world, train)), service.pace
    left, first = cells_left(world, leg, node), train * (HORIZON + 1)
    count = 1 if left >= UNREACHABLE else min(left, HORIZON) + 1
    for used in range(first, first + count):
        leg, here = call_at(world, service, leg, node)[0], world.nodes[node]
        beyond = here.exits[shortest_side(world, leg, node)] if here.is_fork else here.exits[0]
        passage, cell = forecast.passages[used], forecast.cells[here.resource]
        passage.train, passage.node, passage.toward = train, node, beyond
        passage.enter, passage.leave = enter, int(leave)
        cell.node = node if (cell.first == NONE) | (cell.node == node) else NONE
        passage.next, cell.first, cell.leave = cell.first, used, max(cell.leave, passage.leave)
        node, enter, leave = beyond, int(leave), leave + pace
    if not HORIZON < left < UNREACHABLE:  # its path ends there
        forecast.passages[first + count - 1].toward = NONE
    return count


@inline
def conflicts_at(
    forecast: Forecast, world: World, train: int, node: int, enter: float, leave: float
) -> tuple[int, int]:
    """Other trains expected in a node's cell at about the same time: those that cross or merge, and those head-on."""
    cell = forecast.cells[world.nodes[node].resource]
    if cell.node == node or enter >= cell.leave + MARGIN:
        return 0, 0
    crossing, head_on, index = 0, 0, cell.first
    while index != NONE:
        passage = forecast.passages[index]
        meets = passage.enter < leave + MARGIN and enter < passage.leave + MARGIN
        if meets and passage.train != train and passage.node != node:
            against = passage.toward != NONE and passage.toward == world.nodes[node].opposite
            head_on += against
            crossing += not against
        index = passage.next
    return crossing, head_on
