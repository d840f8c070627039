"""The `global` observation: the whole map in the 44 channels of Wälter's Tables 30 to 32, scaled to lie in [0, 1]."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from flatgym.core.checks import require_flag
from flatgym.core.errors import FlatgymError
from flatgym.core.jit import NONE, UNREACHABLE, inline, inner, kernel
from flatgym.engines.world import DONE, MOVING, World, cells_left, is_off_map, position
from flatgym.observations.facts import FACTS, FINE
from flatgym.observations.observer import Observer, View, squash
from flatgym.observations.sections import target_cells
from flatgym.routing.routes import DispatchState
from flatgym.scenarios.sources import Bounds

# Channels count from 0 here, and from 1 in the thesis.
TRANSITIONS, STARTING, TARGETS, OWN, OWN_TARGET, OTHERS, CHANNELS = 0, 16, 20, 21, 32, 33, 44
HANDLE, HEADING, IS_MOVING, SPEED, PROGRESS, REPAIR, BREAKDOWNS, DISTANCES = range(8)  # within OWN and OTHERS


class GridView(NamedTuple):
    width: int
    area: int  # of a channel, which may be larger than the map
    targets: np.ndarray  # see `target_cells`


class Grid(Observer):
    def __init__(self, bounds: Bounds, facts: bool = False) -> None:
        super().__init__(bounds)
        self.has_facts = require_flag("facts", facts)
        self.size = self.has_facts * FACTS + CHANNELS * bounds.height * bounds.width

    def new_view(self, world: World) -> GridView:
        height, width = (int(world.nodes[axis].max()) + 1 for axis in ("row", "column"))
        if height > self.bounds.height or width > self.bounds.width:  # kernels check no index
            raise FlatgymError(
                f"this map's track needs {width}x{height} cells, but observation 'global' was set up for "
                f"{self.bounds.width}x{self.bounds.height}; a network that reads it plays on no larger map"
            )
        return _new_view(world, self.bounds)

    def spaces(self) -> dict[str, spaces.Box]:
        facts = {"facts": spaces.Box(-1.0, 1.0, (FACTS,), np.float32)} if self.has_facts else {}
        return {"observation": grid_space(self.bounds), **facts}

    def unpack(self, rows: np.ndarray, views: Sequence[View] = ()) -> dict[str, np.ndarray]:
        grids = rows[:, self.has_facts * FACTS :].reshape(len(rows), CHANNELS, self.bounds.height, self.bounds.width)
        return {"observation": grids, **({"facts": rows[:, :FACTS]} if self.has_facts else {})}


def grid_space(bounds: Bounds) -> spaces.Box:
    return spaces.Box(0.0, 1.0, (CHANNELS, bounds.height, bounds.width), np.float32)


def grid_state(world: World, bounds: Bounds) -> np.ndarray:
    """The channels with no train observing: its own are empty, and every train on the map is among the others."""
    grid = np.empty((CHANNELS, bounds.height, bounds.width), np.float32)
    _write_state(_new_view(world, bounds), world, grid.reshape(-1))
    return grid


def _new_view(world: World, bounds: Bounds) -> GridView:
    return GridView(int(bounds.width), int(bounds.height * bounds.width), target_cells(world))


@inner
def write_grid(view: GridView, world: World, dispatch: DispatchState, train: int, row: np.ndarray) -> None:
    _write_channels(view, world, train, row[len(row) - CHANNELS * view.area :])


@kernel
def _write_state(view: GridView, world: World, grid: np.ndarray) -> None:
    _write_channels(view, world, NONE, grid)


@inline
def _at(view: GridView, world: World, channel: int, node: int) -> int:
    return channel * view.area + world.nodes[node].row * view.width + world.nodes[node].column


@inline
def _count_one(grid: np.ndarray, index: int) -> None:
    """Turn a squashed count into the next one."""
    grid[index] = 1 / (2 - grid[index])


@inner
def _write_channels(view: GridView, world: World, observer: int, grid: np.ndarray) -> None:
    grid[:] = 0
    for node in range(len(world.nodes)):
        for beyond in world.nodes[node].moves:
            if beyond != NONE:
                transition = 4 * world.nodes[node].heading + world.nodes[beyond].heading
                grid[_at(view, world, TRANSITIONS + transition, node)] = 1
    for index in range(view.targets.shape[1]):
        train, node = view.targets[0, index], view.targets[1, index]
        if world.trains[train].state != DONE:
            _count_one(grid, _at(view, world, TARGETS, node))
        if train == observer:
            grid[_at(view, world, OWN_TARGET, node)] = 1
    for train in range(len(world.trains)):
        me, node = world.trains[train], position(world, train)
        if node == NONE or me.state == DONE:
            continue
        if is_off_map(me):
            _count_one(grid, _at(view, world, STARTING + world.nodes[node].heading, node))
        if train == observer or not is_off_map(me):
            _write_train(view, world, train, OWN if train == observer else OTHERS, grid)


@inline
def _write_train(view: GridView, world: World, train: int, first: int, grid: np.ndarray) -> None:
    me, service, node = world.trains[train], world.services[train], position(world, train)
    here, start = world.nodes[node], _at(view, world, first, node)
    grid[start + HANDLE * view.area] = (train + 1) / len(world.trains)
    grid[start + HEADING * view.area] = (here.heading + 1) / 4
    grid[start + IS_MOVING * view.area] = me.state == MOVING
    grid[start + SPEED * view.area] = min(1 / service.pace, 1.0)
    grid[start + PROGRESS * view.area] = min(me.progress / service.cell_length, 1.0)
    grid[start + REPAIR * view.area] = squash(me.repair / FINE)
    grid[start + BREAKDOWNS * view.area] = squash(me.breakdowns)
    for heading in range(4):
        grid[start + (DISTANCES + heading) * view.area] = 1
    for turned in range(max(node - 3, 0), min(node + 4, len(world.nodes))):  # a cell's nodes lie side by side
        other, cells = world.nodes[turned], cells_left(world, me.leg, turned)
        if other.row == here.row and other.column == here.column and cells < UNREACHABLE:
            grid[start + (DISTANCES + other.heading) * view.area] = squash(cells / FINE)
