"""Deadlock detection by intersection analysis (Wälter 6.8.9.3). It forbids only certain deadlocks, and misses some.

Take the choice as carried out, with those already made for this step, and follow the track ahead through every arm of
every switch. If it forms a tree with an oncoming train at each leaf, none of them bound for a cell within it, then
the first train into any of its cells has no way out but inwards, and some of them must meet. This one rule gives all
the cases of the thesis's Figures 43 and 44. It takes any loop for a passing place, so it misses tailbacks.
"""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, inline, inner, record, records
from flatgym.engines.world import World, earliest_move, is_off_map, now
from flatgym.routing.routes import DispatchState, first_step, shortest_route

GROWTH = record(
    tracks=np.int64,  # in the tree so far
    trapped=np.int64,  # trains so far
    arms=np.int64,  # a bit for each way out of the present cell that is in the tree
)


class Analysis(NamedTuple):
    """Scratch space: nothing carries over from one search to the next."""

    place: np.ndarray  # (trains,) each train's node once the choices made are carried out, or NONE
    train_in: np.ndarray  # (resources,) to be trusted only where `place` agrees
    tree: np.ndarray  # (nodes,) the tracks followed so far, outwards
    in_tree: np.ndarray  # (nodes,) all False between searches
    trapped: np.ndarray  # (nodes + 1,) the trains at the tree's root and leaves
    growth: np.ndarray  # (1,) GROWTH


def new_analysis(world: World) -> Analysis:
    count = len(world.nodes)
    return Analysis(
        place=np.zeros(len(world.trains), np.int32),
        train_in=np.zeros(len(world.occupant), np.int32),
        tree=np.zeros(count, np.int32),
        in_tree=np.zeros(count, np.bool_),
        trapped=np.zeros(count + 1, np.int32),
        growth=records(GROWTH, 1),
    )


@inner
def search(
    mask_state: Analysis, world: World, dispatch: DispatchState, train: int, side: int, route: np.ndarray
) -> int:
    node = first_step(world, train, side)[0]
    if node == NONE:
        return 0
    _carry_out_choices(mask_state, world, dispatch, train)
    ahead = _train_at(mask_state, world, node)
    if ahead != NONE and ahead != train:
        facing = world.nodes[mask_state.place[ahead]]
        head_on = not is_off_map(world.trains[train]) and not facing.is_fork and _faces(mask_state, world, ahead, node)
        if head_on or world.trains[ahead].deadlocked:
            return 0
        mask_state.place[ahead] = NONE  # it must have left by the time that we enter
    _place(mask_state, world, train, node)
    if not _ends_trip(world, train, node) and _is_trapped(mask_state, world, train):
        return 0
    return shortest_route(world, train, side, route)


@inline
def _carry_out_choices(mask_state: Analysis, world: World, dispatch: DispatchState, asked: int) -> None:
    for train in range(len(world.trains)):
        _place(mask_state, world, train, world.trains[train].node)
    for train in dispatch.order:
        side = dispatch.statuses[train].side
        if side != NONE and train != asked and earliest_move(world, train) == now(world) + 1:
            node = first_step(world, train, side)[0]
            if node != NONE and _train_at(mask_state, world, node) == NONE:
                _place(mask_state, world, train, NONE if _ends_trip(world, train, node) else node)


@inline
def _place(mask_state: Analysis, world: World, train: int, node: int) -> None:
    mask_state.place[train] = node
    if node != NONE:
        mask_state.train_in[world.nodes[node].resource] = train


@inline
def _train_at(mask_state: Analysis, world: World, node: int) -> int:
    resource = world.nodes[node].resource
    train = mask_state.train_in[resource]
    place = mask_state.place[train]
    return train if place != NONE and world.nodes[place].resource == resource else NONE


@inline
def _faces(mask_state: Analysis, world: World, train: int, node: int) -> bool:
    """Whether the train in a node's cell can leave by the track that leads into the node."""
    exits, against = world.nodes[mask_state.place[train]].exits, world.nodes[node].opposite
    return against != NONE and (exits[0] == against or exits[1] == against)


@inline
def _ends_trip(world: World, train: int, node: int) -> bool:
    return world.distance[world.legs[world.services[train].last_leg].goal, node] == 0


@inner
def _is_trapped(mask_state: Analysis, world: World, train: int) -> bool:
    """Grow the tree of track ahead of the train, breadth first, until it shows a way out or every arm has ended."""
    growth = mask_state.growth[0]
    growth.tracks, growth.trapped, growth.arms = 0, 0, 0
    closed = _add_trapped_train(mask_state, world, train)
    followed = 0
    while closed and followed < growth.tracks:
        closed = _follow(mask_state, world, mask_state.tree[followed])
        followed += 1
    for node in mask_state.tree[: growth.tracks]:
        mask_state.in_tree[node] = False
        closed = closed and not _frees_any(mask_state, world, node)
    return closed


@inline
def _follow(mask_state: Analysis, world: World, node: int) -> bool:
    """Grow the tree through the cell that one of its tracks leads into. Returns whether it is still closed."""
    growth, other = mask_state.growth[0], _train_at(mask_state, world, node)
    came_by = (world.nodes[node].heading + 2) % 4
    growth.arms = 1 << came_by
    if other != NONE and world.trains[other].deadlocked:
        return True
    if other != NONE and _faces(mask_state, world, other, node):
        return _add_trapped_train(mask_state, world, other)  # it is first in the cell, so only its exits count

    # Whoever comes into the cell by one of the new arms needs a way out too.
    next_arm, entry = growth.tracks, node
    while _add_exits(mask_state, world, entry) and not _turns_back(world, entry):
        if next_arm == growth.tracks:
            return True
        entry = world.nodes[mask_state.tree[next_arm]].opposite
        next_arm += 1
    return False


@inline
def _add_trapped_train(mask_state: Analysis, world: World, train: int) -> bool:
    growth = mask_state.growth[0]
    mask_state.trapped[growth.trapped] = train
    growth.trapped += 1
    return _add_exits(mask_state, world, mask_state.place[train])


@inline
def _add_exits(mask_state: Analysis, world: World, entry: int) -> bool:
    """Add a node's exits that are new arms of its cell. Returns whether it is still a tree of two-way track."""
    growth, exits = mask_state.growth[0], world.nodes[entry].exits
    for beyond in exits:
        if beyond == NONE:
            continue
        arm, against = 1 << world.nodes[beyond].heading, world.nodes[beyond].opposite
        if growth.arms & arm:
            continue
        if against == NONE or mask_state.in_tree[beyond] or mask_state.in_tree[against]:
            return False
        mask_state.tree[growth.tracks] = beyond
        mask_state.in_tree[beyond] = True
        growth.tracks += 1
        growth.arms |= arm
    return exits[0] != NONE


@inline
def _turns_back(world: World, node: int) -> bool:
    return world.nodes[node].exits[0] == world.nodes[node].opposite


@inline
def _frees_any(mask_state: Analysis, world: World, node: int) -> bool:
    """Whether a trapped train can leave the map on one of the tree's tracks. None gets past a leaf."""
    other = _train_at(mask_state, world, node)
    is_leaf = other != NONE and (world.trains[other].deadlocked or _faces(mask_state, world, other, node))
    for train in mask_state.trapped[: mask_state.growth[0].trapped]:
        if _ends_trip(world, train, world.nodes[node].opposite) or (not is_leaf and _ends_trip(world, train, node)):
            return True
    return False
