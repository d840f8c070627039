"""The junction graph (Calbi and Falai 3.1): the cell orientation graph with plain track folded into weighted edges.

A junction is a node in a switch, a crossing or a dead end. Its track is the plain nodes that lead to it, and itself.
Every edge into a junction runs over that one track.
"""

import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE
from flatgym.rail.network import LEFT


class Junctions(NamedTuple):
    nodes: np.ndarray  # (junctions,) each junction's node in the cell orientation graph
    edges: np.ndarray  # (2, edges) the junctions that each leaves and reaches, in order of the first and then by side
    weights: np.ndarray  # (edges,) cells moved
    sides: np.ndarray  # (edges,)
    ahead: np.ndarray  # (nodes,) the junction whose track holds each node
    cells_ahead: np.ndarray  # (nodes,) from each node to that junction


_BY_MAP: dict[int, Junctions] = {}


def junctions_of(nodes: np.ndarray) -> Junctions:
    """The graph of a network's or a world's `nodes`. It is built once, and kept for as long as they are."""
    if id(nodes) not in _BY_MAP:
        _BY_MAP[id(nodes)] = build_junctions(nodes)
        weakref.finalize(nodes, _BY_MAP.pop, id(nodes))
    return _BY_MAP[id(nodes)]


def build_junctions(nodes: np.ndarray, keep: Sequence[int] = ()) -> Junctions:
    """The nodes in `keep`, such as targets, count as junctions too."""
    onward = nodes["exits"][:, LEFT]
    is_junction = nodes["is_switch"] | nodes["is_fork"] | (onward == NONE) | (onward == nodes["opposite"])
    is_junction[list(keep)] = True
    end, cells = _follow_track(onward, is_junction)
    while not is_junction[end].all():  # a ring of plain track needs one junction
        is_junction[end[~is_junction[end]].min()] = True
        end, cells = _follow_track(onward, is_junction)
    ahead = (np.cumsum(is_junction) - 1)[end]
    exits = nodes["exits"][is_junction]
    source, side = np.nonzero(exits != NONE)
    first = exits[source, side]
    parts = np.flatnonzero(is_junction), np.stack([source, ahead[first]]), cells[first] + 1, side, ahead, cells
    return Junctions(*(part.astype(np.int32) for part in parts))


def _follow_track(onward: np.ndarray, is_junction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The junction that each node leads to, and the cells on the way. Each pass doubles the distance covered."""
    end, cells = np.where(is_junction, np.arange(len(onward)), onward), (~is_junction).astype(np.int64)
    for _ in range(len(onward).bit_length()):
        end, cells = end[end], cells + cells[end]
    return end, cells
