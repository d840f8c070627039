"""Wälter's local observation (6.8.6): a tree of track sections for each side, with the properties of Table 33."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from flatgym.core.checks import require_flag, require_whole
from flatgym.core.jit import NONE, UNREACHABLE, inline, inner, record, records
from flatgym.engines.world import DONE, World, call_at, cells_left, earliest_move, is_off_map, now
from flatgym.observations.facts import FACTS, FINE, partition_after_facts
from flatgym.observations.forecast import Forecast, conflicts_at, new_forecast, update_forecast
from flatgym.observations.observer import Observer, Partition, View, put, squash
from flatgym.observations.sections import (
    BRANCH,
    comes_towards,
    is_target,
    leads_to,
    nearness,
    plant,
    sprout,
    target_cells,
)
from flatgym.routing.routes import DispatchState
from flatgym.scenarios.sources import Bounds

CELL = record(starts=np.int32, targets=np.int32)  # of the trains that have yet to depart, and to arrive


class Properties(NamedTuple):
    """Table 33, in its order."""

    length: float
    total_distance: float
    same_direction: float
    opposite_direction: float
    other_train: float
    conflict: float
    own_target: float
    other_target: float
    intersection: float
    own_repair: float
    other_repair: float
    slowest_speed: float
    before_start: float


class Joining(NamedTuple):
    """The trains expected to join a section from other tracks (6.8.6.3)."""

    joining: float
    first_join: float
    joining_speed: float
    joining_repair: float


PROPERTIES, JOINING = len(Properties._fields), len(Joining._fields)


class TreeView(NamedTuple):
    forecast: Forecast
    branches: np.ndarray  # (sections of one side's tree,) BRANCH
    targets: np.ndarray  # see `target_cells`
    cells: np.ndarray  # (resources,) CELL, as of the forecast
    width: int  # values for each section


class Tree(Observer):
    """As in the thesis, depth 0 is the root alone. The `partitioned` form has a row for each side (6.8.10)."""

    partition: Partition

    def __init__(
        self, bounds: Bounds, depth: int = 2, joins: bool = True, partitioned: bool = False, facts: bool = True
    ) -> None:
        require_whole("depth", depth, 0, 8)
        super().__init__(bounds)
        self.has_facts = require_flag("facts", facts)
        self._sections, self._width = 2 ** (int(depth) + 1) - 1, PROPERTIES + require_flag("joins", joins) * JOINING
        side = self._sections * self._width
        self.size = self.has_facts * FACTS + 2 * side
        bare = Partition(np.arange(0), np.arange(side), np.arange(side, 2 * side))
        shared, left, right = self.partition = partition_after_facts(side) if facts else bare
        self._columns = np.stack([np.r_[shared, left], np.r_[shared, right]])
        self._partitioned = require_flag("partitioned", partitioned)

    def new_view(self, world: World) -> TreeView:
        branches, cells = records(BRANCH, self._sections), records(CELL, len(world.occupant))
        return TreeView(new_forecast(world), branches, target_cells(world), cells, self._width)

    def spaces(self) -> dict[str, spaces.Box]:
        shape = self._columns.shape if self._partitioned else (self.size,)
        return {"observation": spaces.Box(-1.0, 1.0, shape, np.float32)}

    def unpack(self, rows: np.ndarray, views: Sequence[View] = ()) -> dict[str, np.ndarray]:
        return {"observation": rows.take(self._columns, axis=1) if self._partitioned else rows}


@inner
def write_tree(view: TreeView, world: World, dispatch: DispatchState, train: int, row: np.ndarray) -> None:
    start = len(row) - 2 * len(view.branches) * view.width
    row[start:] = 0
    if world.trains[train].state == DONE:
        return
    if view.forecast.made_at[0] != now(world):
        _count_starts_and_targets(view, world)
        update_forecast(view.forecast, world)
    for side in range(2):
        plant(view.branches, world, train, side)
        for index in range(len(view.branches)):
            if view.branches[index].node != NONE:
                properties, cells = _follow(view, world, train, index)
                put(row, start, properties)
                if view.width > PROPERTIES:
                    put(row, start + PROPERTIES, _joining(view, world, train, index, cells))
            start += view.width


@inline
def _count_starts_and_targets(view: TreeView, world: World) -> None:
    for cell in view.cells:
        cell.starts = cell.targets = 0
    for train in range(len(world.trains)):
        if is_off_map(world.trains[train]) and world.services[train].start != NONE:
            view.cells[world.nodes[world.services[train].start].resource].starts += 1
    for index in range(view.targets.shape[1]):
        train, node = view.targets[0, index], view.targets[1, index]
        view.cells[world.nodes[node].resource].targets += world.trains[train].state != DONE


@inline
def _follow(view: TreeView, world: World, train: int, index: int) -> tuple[Properties, int]:
    """A section's properties and its length. Distances count from the train: 1 is the next cell that it enters."""
    me, service, branch = world.trains[train], world.services[train], view.branches[index]
    node, leg, distance = branch.node, branch.leg, branch.cells
    own_start = world.nodes[service.start].resource if is_off_map(me) else NONE
    first_move = earliest_move(world, train)
    other_train = conflict = own_target = other_target = intersection = UNREACHABLE
    same = opposite = repair = starts = 0
    slowest = 1.0
    for _ in range(len(world.nodes)):  # a loop without a fork would never end
        here, enter = world.nodes[node], first_move + distance * service.pace
        cell, other, arrives = view.cells[here.resource], world.occupant[here.resource], is_target(world, train, node)
        leg, distance = call_at(world, service, leg, node)[0], distance + 1
        if other != NONE and other != train:
            other_train, repair = min(other_train, distance), max(repair, world.trains[other].repair)
            if comes_towards(world, other, node):
                opposite += 1
            elif _goes_along(world, other, node):
                same, slowest = same + 1, min(slowest, 1 / world.services[other].pace)
        if conflict == UNREACHABLE:
            crossing, head_on = conflicts_at(view.forecast, world, train, node, enter, enter + service.pace)
            conflict = distance if crossing + head_on > 0 else UNREACHABLE
        if cell.targets > arrives:
            other_target = min(other_target, distance)
        if here.is_switch and not here.is_fork:
            intersection = min(intersection, distance)
        starts += cell.starts - (here.resource == own_start)
        if arrives:
            own_target = distance
        elif here.is_fork:
            sprout(view.branches, index, here, leg, distance)
        if arrives or here.is_fork or here.exits[0] == NONE:
            break
        node = here.exits[0]
    properties = Properties(
        length=squash((distance - branch.cells) / FINE),
        total_distance=nearness(branch.cells + 1 + cells_left(world, branch.leg, branch.node)),
        same_direction=squash(same),
        opposite_direction=squash(opposite),
        other_train=nearness(other_train),
        conflict=nearness(conflict),
        own_target=nearness(own_target),
        other_target=nearness(other_target),
        intersection=nearness(intersection),
        own_repair=squash(me.repair / FINE),
        other_repair=squash(repair / FINE),
        slowest_speed=slowest,
        before_start=squash(starts),
    )
    return properties, distance - branch.cells


@inline
def _goes_along(world: World, other: int, node: int) -> bool:
    """Whether the train in a node's cell shares an exit with the node. One that only crosses does not."""
    at, exits = world.trains[other].node, world.nodes[node].exits
    return leads_to(world, at, exits[0]) or leads_to(world, at, exits[1])


@inline
def _joining(view: TreeView, world: World, train: int, index: int, cells: int) -> Joining:
    node, first_join, count, repair, slowest = view.branches[index].node, UNREACHABLE, 0, 0, 1.0
    for passed in range(cells):
        here = world.nodes[node]
        link = view.forecast.cells[here.resource].first if here.is_switch else NONE
        while link != NONE:
            passage = view.forecast.passages[link]
            is_coming = passage.train != train and passage.train != world.occupant[here.resource]
            if is_coming and passage.node != node and leads_to(world, node, passage.toward):
                count, first_join = count + 1, min(first_join, view.branches[index].cells + passed + 1)
                repair = max(repair, world.trains[passage.train].repair)
                slowest = min(slowest, 1 / world.services[passage.train].pace)
            link = passage.next
        node = here.exits[0]
    return Joining(squash(count), nearness(first_join), slowest, squash(repair / FINE))
