"""How far a train could get before every way is barred by a train that faces it, if all the others stayed put."""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, inline, inner, record, records
from flatgym.engines.world import World, call_at, cells_left, now, position, shortest_side

FAR_ENOUGH = 64  # cells closer to the target; a way this long counts as open
LONGEST_DETOUR = 24  # cells
MOST_VISITS = 256  # in one search

STEP = record(node=np.int32, leg=np.int32, cells=np.int32)
KNOWN_WAY = record(time=np.int64, length=np.int64)


class Ways(NamedTuple):
    known: np.ndarray  # (trains,) KNOWN_WAY
    stack: np.ndarray  # (MOST_VISITS + 2,) STEP; this and the next are scratch space
    visited_in: np.ndarray  # (nodes + 1,) the number of a search; the last entry counts the searches


def new_ways(world: World) -> Ways:
    known = records(KNOWN_WAY, len(world.trains), time=NONE)
    return Ways(known, records(STEP, MOST_VISITS + 2), np.zeros(len(world.nodes) + 1, np.int64))


@inline
def way_of(ways: Ways, world: World, train: int) -> int:
    """From where the train is. It is searched once a step."""
    known = ways.known[train]
    if known.time != now(world):
        length = way_from(ways, world, train, position(world, train), world.trains[train].leg, NONE)
        known.time, known.length = now(world), length
    return known.length


@inner
def way_from(ways: Ways, world: World, train: int, first: int, leg: int, taken: int) -> int:
    """The most cells by which a train at `first` can come closer to its target. A `taken` resource bars it too."""
    stack, to_go = ways.stack, cells_left(world, leg, first)
    if to_go >= UNREACHABLE:
        return 0
    ways.visited_in[-1] += 1
    stack[0].node, stack[0].leg, stack[0].cells = first, leg, 0
    depth, best = 1, 0
    for _ in range(MOST_VISITS):
        if depth == 0:
            break
        depth -= 1
        node, leg, cells = stack[depth].node, stack[depth].leg, stack[depth].cells
        left = cells_left(world, leg, node)
        if left + cells > to_go + LONGEST_DETOUR or ways.visited_in[node] == ways.visited_in[-1]:
            continue
        ways.visited_in[node] = ways.visited_in[-1]
        if world.nodes[node].resource == taken or _faces(world, train, node):
            continue
        best = max(best, to_go - left)
        if left == 0 or best >= FAR_ENOUGH:
            return FAR_ENOUGH
        leg = call_at(world, world.services[train], leg, node)[0]
        shorter = shortest_side(world, leg, node)
        for side in (1 - shorter, shorter):  # the last one is tried first
            if world.nodes[node].exits[side] != NONE:
                step = stack[depth]
                step.node, step.leg, step.cells = world.nodes[node].exits[side], leg, cells + 1
                depth += 1
    return best


@inline
def _faces(world: World, train: int, node: int) -> bool:
    """Whether the node's cell holds another train that is deadlocked, or that may leave by the track we come on."""
    occupant = world.occupant[world.nodes[node].resource]
    if occupant == NONE or occupant == train:
        return False
    exits, back = world.nodes[world.trains[occupant].node].exits, world.nodes[node].opposite
    return world.trains[occupant].deadlocked or (back != NONE and (exits[0] == back or exits[1] == back))
