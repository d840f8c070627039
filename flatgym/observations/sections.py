"""What the two tree observations share: a left/right tree of track sections, stored level by level.

A section is the track from one side of a fork up to the next fork, or to the train's target. Each side of the train's
own next move roots a tree.
"""

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, Record, inline, record
from flatgym.engines.world import World
from flatgym.observations.facts import FINE
from flatgym.observations.observer import squash
from flatgym.routing.routes import first_step

BRANCH = record(node=np.int32, leg=np.int32, cells=np.int32)  # a section's first cell, and the cells before it


@inline
def plant(branches: np.ndarray, world: World, train: int, side: int) -> None:
    """Begin one side's tree. Its other branches are NONE until their parents are followed."""
    for branch in branches:
        branch.node = NONE
    branches[0].node, branches[0].leg = first_step(world, train, side)
    branches[0].cells = 0


@inline
def sprout(branches: np.ndarray, parent: int, fork: Record, leg: int, cells: int) -> None:
    """Note where a section's two children begin, if the tree is that deep."""
    for side in range(2 if 2 * parent + 2 < len(branches) else 0):
        child = branches[2 * parent + 1 + side]
        child.node, child.leg, child.cells = fork.exits[side], leg, cells


@inline
def is_target(world: World, train: int, node: int) -> bool:
    return world.distance[world.legs[world.services[train].last_leg].goal, node] == 0


@inline
def comes_towards(world: World, other: int, node: int) -> bool:
    """Whether the train in a node's cell can leave by the track that leads into the node."""
    at = world.trains[other].node
    return at != node and leads_to(world, at, world.nodes[node].opposite)


@inline
def leads_to(world: World, node: int, beyond: int) -> bool:
    return beyond != NONE and (world.nodes[node].exits[0] == beyond or world.nodes[node].exits[1] == beyond)


@inline
def nearness(distance: float) -> float:
    """1 for what is here, and 0 for what never comes."""
    return 1 - squash(distance / FINE) if distance < UNREACHABLE else 0.0


def target_cells(world: World) -> np.ndarray:
    """Two rows: a train, and a node in one of its target cells. Each of a train's cells comes once."""
    trains, nodes = np.nonzero((world.distance == 0)[world.legs["goal"][world.services["last_leg"]]])
    cells = np.stack([trains, world.nodes["row"][nodes], world.nodes["column"][nodes]])
    is_new = np.diff(cells, prepend=NONE).any(axis=0)  # a cell's nodes lie side by side
    return np.stack([trains[is_new], nodes[is_new]])
