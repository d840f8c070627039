"""The shortest and deviation paths, laid over a left/right tree of junctions (after Calbi and Falai 3.2 and 3.4).

Each node is a section of track. One path down the tree is the shortest; each branch off it is a deviation.
"""

from typing import NamedTuple

import numpy as np

from flatgym.core.checks import require_whole
from flatgym.core.jit import NONE, UNREACHABLE, inline, inner, records
from flatgym.engines.world import DONE, World, call_at, cells_left, cells_to_go, earliest_move, is_off_map, now
from flatgym.observations.facts import FACTS, FINE, by_limit, partition_after_facts
from flatgym.observations.forecast import Forecast, conflicts_at, new_forecast, update_forecast
from flatgym.observations.observer import Observer, put, squash
from flatgym.observations.sections import BRANCH, comes_towards, nearness, plant, sprout
from flatgym.routing.routes import DispatchState
from flatgym.scenarios.sources import Bounds


class Section(NamedTuple):
    exists: float
    forks: float
    on_shortest_path: float
    time_to_end: float
    time_to_target: float
    same_count: float
    same_nearest: float
    same_broken: float
    same_repair: float
    opposite_count: float
    opposite_nearest: float
    opposite_broken: float
    opposite_repair: float
    crossing_conflicts: float
    head_on_conflicts: float
    first_conflict: float


SECTION = len(Section._fields)


class BinaryTreeView(NamedTuple):
    forecast: Forecast
    branches: np.ndarray  # (nodes of one side's tree,) BRANCH


class BinaryTree(Observer):
    def __init__(self, bounds: Bounds, depth: int = 2) -> None:
        require_whole("depth", depth, 0, 8)
        super().__init__(bounds)
        self._sections = 2**depth - 1
        self.size = FACTS + 2 * self._sections * SECTION
        self.partition = partition_after_facts(self._sections * SECTION)

    def new_view(self, world: World) -> BinaryTreeView:
        return BinaryTreeView(new_forecast(world), records(BRANCH, self._sections))


@inner
def write_binary_tree(view: BinaryTreeView, world: World, dispatch: DispatchState, train: int, row: np.ndarray) -> None:
    row[FACTS:] = 0
    branches = view.branches
    if len(branches) == 0 or world.trains[train].state == DONE:
        return
    update_forecast(view.forecast, world)
    for side in range(2):
        plant(branches, world, train, side)
        for index in range(len(branches)):
            if branches[index].node != NONE:
                put(row, FACTS + (side * len(branches) + index) * SECTION, _follow(view, world, train, index))


@inline
def _follow(view: BinaryTreeView, world: World, train: int, index: int) -> Section:
    """Walk one tree node's track, and note its children's first cells."""
    service, branch = world.services[train], view.branches[index]
    node, leg, cells = branch.node, branch.leg, branch.cells
    by_this_way = cells + cells_left(world, leg, node) + (not is_off_map(world.trains[train]))
    time, pace, last_goal = now(world), service.pace, world.legs[service.last_leg].goal
    wait = earliest_move(world, train) - time
    same = same_broken = same_repair = opposite = opposite_broken = opposite_repair = crossing = head_on = 0
    same_nearest = opposite_nearest = first_conflict = float(UNREACHABLE)
    steps, forks = 0.0, False
    for _ in range(len(world.nodes)):  # a loop without a fork would never end
        steps, here = wait + cells * pace, world.nodes[node]
        other = world.occupant[here.resource]
        if other != NONE and other != train:
            repair = world.trains[other].repair
            if comes_towards(world, other, node):
                opposite, opposite_nearest = opposite + 1, min(opposite_nearest, steps)
                opposite_broken, opposite_repair = opposite_broken + (repair > 0), max(opposite_repair, repair)
            else:
                same, same_nearest = same + 1, min(same_nearest, steps)
                same_broken, same_repair = same_broken + (repair > 0), max(same_repair, repair)
        enter = time + steps
        crossing_here, head_on_here = conflicts_at(view.forecast, world, train, node, enter, enter + pace)
        crossing, head_on = crossing + crossing_here, head_on + head_on_here
        if crossing_here + head_on_here > 0:
            first_conflict = min(first_conflict, steps)
        leg, cells = call_at(world, service, leg, node)[0], cells + 1
        if world.distance[last_goal, node] == 0 or here.exits[0] == NONE:
            break
        if here.is_fork:
            forks = True
            sprout(view.branches, index, here, leg, cells)
            break
        node = here.exits[0]
    is_shortest = by_this_way == cells_to_go(world, train) < UNREACHABLE
    return Section(
        exists=1.0,
        forks=1.0 * forks,
        on_shortest_path=1.0 * is_shortest,
        time_to_end=squash(steps / FINE),
        time_to_target=by_limit(world, by_this_way * pace),
        same_count=squash(same),
        same_nearest=nearness(same_nearest),
        same_broken=squash(same_broken),
        same_repair=squash(same_repair / FINE),
        opposite_count=squash(opposite),
        opposite_nearest=nearness(opposite_nearest),
        opposite_broken=squash(opposite_broken),
        opposite_repair=squash(opposite_repair / FINE),
        crossing_conflicts=squash(crossing),
        head_on_conflicts=squash(head_on),
        first_conflict=nearness(first_conflict),
    )
