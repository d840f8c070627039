"""A map's two graphs and its paths, for people rather than kernels (Calbi and Falai 3.1 and 3.2)."""

import contextlib
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from flatgym.core.errors import require
from flatgym.core.jit import NONE, UNREACHABLE
from flatgym.rail.junctions import build_junctions
from flatgym.rail.network import Cell, Network

Point = tuple[int, int, int]  # row, column, and the heading with which a train enters the cell
Target = Cell | Sequence[Cell]  # any one of several cells will do


class Trip(NamedTuple):
    """A train's journey: `start` is `(row, column, heading)`, and `target` has each `(row, column)` that ends it."""

    start: Point
    target: tuple[Cell, ...]


class RailGraph:
    """Nodes are `(row, column, heading)`, with headings 0 north, 1 east, 2 south and 3 west. Lengths count moves.

    `trips` holds each train's start and target, so `graph.shortest_path(*graph.trips[0])` is the first train's path.
    """

    def __init__(self, network: Network, trips: Sequence[Trip] = ()) -> None:
        self.network, self.trips = network, tuple(trips)
        self._points: list[Point] = network.nodes[["row", "column", "heading"]].tolist()

    def cell_graph(self) -> Any:
        """The cell orientation graph as a new `networkx.DiGraph`."""
        exits = self.network.nodes["exits"]
        sources, sides = np.nonzero(exits != NONE)
        return self._digraph(np.arange(len(exits)), sources, exits[sources, sides], sides, np.ones_like(sides))

    def junction_graph(self) -> Any:
        """The graph of switches, crossings, dead ends and the trips' targets, as a new `networkx.DiGraph`."""
        junctions = build_junctions(self.network.nodes, self._trip_targets())
        return self._digraph(junctions.nodes, *junctions.nodes[junctions.edges], junctions.sides, junctions.weights)

    def distance_map(self, target: Target) -> np.ndarray:
        """Moves to the target by row, column and heading; infinite where there is no way."""
        nodes, distances = self.network.nodes, self.network.distances((self._goals(target),))
        by_point = np.full((*self.network.grid.shape, 4), np.inf)
        by_point[nodes["row"], nodes["column"], nodes["heading"]] = np.where(distances < UNREACHABLE, distances, np.inf)
        return by_point

    def shortest_path(self, start: Point, target: Target, junctions_only: bool = False) -> list[Point]:
        """Both ends included, and left before right among equals. It is empty if there is no way."""
        distances, exits = self.network.distances((self._goals(target),)), self.network.nodes["exits"]
        path = [self._node(start)]
        if distances[path[0]] >= UNREACHABLE:
            return []
        while distances[path[-1]] > 0:
            path.append(min((node for node in exits[path[-1]] if node != NONE), key=distances.__getitem__))
        return self._thinned([[self._points[node] for node in path]], junctions_only)[0]

    def deviation_paths(self, start: Point, target: Target, junctions_only: bool = False) -> list[list[Point]]:
        """From each fork of the shortest path in turn, the shortest path that never takes the same way out of it."""
        import networkx as nx

        graph, paths = self.cell_graph(), []
        graph.add_edges_from((self._points[goal], "target") for goal in self._goals(target))
        for point, beyond in pairwise(self.shortest_path(start, target)):
            if graph.nodes[point]["is_fork"]:
                graph.remove_edge(point, beyond)
                with contextlib.suppress(nx.NetworkXNoPath):
                    paths.append(nx.shortest_path(graph, point, "target")[:-1])
                graph.add_edge(point, beyond)
        return self._thinned(paths, junctions_only)

    def _thinned(self, paths: list[list[Point]], junctions_only: bool) -> list[list[Point]]:
        """A path keeps its ends, whether or not they are junctions."""
        if not junctions_only:
            return paths
        kept = {self._points[node] for node in build_junctions(self.network.nodes, self._trip_targets()).nodes}
        return [[point for point in path if point in kept or point in (path[0], path[-1])] for path in paths]

    def _digraph(self, nodes: np.ndarray, *edges: np.ndarray) -> Any:
        import networkx as nx  # slow to import, and no environment needs it

        graph, targets = nx.DiGraph(), set(self._trip_targets())
        for node, (is_fork, is_switch) in zip(
            nodes.tolist(), self.network.nodes[["is_fork", "is_switch"]][nodes].tolist(), strict=True
        ):
            graph.add_node(self._points[node], is_fork=is_fork, is_switch=is_switch, is_target=node in targets)
        for source, destination, side, weight in np.stack(edges, axis=1).tolist():
            graph.add_edge(self._points[source], self._points[destination], side=side, weight=weight)
        return graph

    def _trip_targets(self) -> list[int]:
        return [node for trip in self.trips for cell in trip.target for node in self.network.nodes_in(cell)]

    def _node(self, start: Point) -> int:
        point = _whole_numbers(start)
        is_point = point.shape == (3,) and 0 <= point[2] < 4
        node = self.network.node(((point[0], point[1]), point[2])) if is_point else NONE
        require(node != NONE, "start", start, "the (row, column, heading) of a track")
        return node

    def _goals(self, target: Target) -> tuple[int, ...]:
        cells = np.atleast_2d(_whole_numbers(target))
        by_cell = [self.network.nodes_in(cell) for cell in cells.tolist()] if cells.shape[1:] == (2,) else []
        require(by_cell and all(by_cell), "target", target, "the (row, column) of a track, or a list of them")
        return tuple(sorted({node for nodes in by_cell for node in nodes}))


def _whole_numbers(value: Any) -> np.ndarray:
    """As an array, which is empty if the value is anything else."""
    with contextlib.suppress(ValueError):  # ragged
        if (array := np.asarray(value)).dtype.kind in "iu":
            return array
    return np.arange(0)
