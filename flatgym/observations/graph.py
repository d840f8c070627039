"""The junction graph with live features, and the deciding train's place and choices in it.

The graph is the same for every train. It lives in the view, as of the first observation of each simulator step. A row
holds only the train's own part: its facts, then junctions by their numbers, or NONE.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from flatgym.core.checks import require_whole
from flatgym.core.errors import FlatgymError
from flatgym.core.jit import NONE, UNREACHABLE, inline, inner
from flatgym.engines.world import DONE, World, call_at, cells_left, is_off_map, now, position, shortest_side
from flatgym.observations.facts import FACTS, FINE, by_limit
from flatgym.observations.graph_features import EDGE_FEATURES, NODE_FEATURES, LiveGraph, new_live_graph, update_graph
from flatgym.observations.observer import Observer, View, squash
from flatgym.observations.subgraph import Subgraph
from flatgym.rail.junctions import junctions_of
from flatgym.routing.routes import DispatchState, first_step
from flatgym.scenarios.sources import Bounds

HERE, BY_LEFT, BY_RIGHT, TARGET = range(4)  # the order of `places`
PLACES = FACTS  # this and the next two: where each part of a row begins
APPROACH = PLACES + 4
ROUTES = APPROACH + 4  # then the route times


class Snapshot(NamedTuple):
    """A copy of the graph at one simulator step."""

    nodes: np.ndarray
    edges: np.ndarray
    edge_index: np.ndarray

    @classmethod
    def of(cls, graph: LiveGraph) -> "Snapshot":
        return cls(graph.nodes.copy(), graph.edges.copy(), graph.edge_index)


def new_graph_observer(
    bounds: Bounds, max_nodes: int | None = None, route_nodes: int = 8, sections: int = 0
) -> Observer:
    """The whole graph; or, with `sections`, only its part along each side's route."""
    return Graph(bounds, max_nodes, route_nodes) if sections == 0 else Subgraph(bounds, sections)


class Graph(Observer):
    reads_views = True

    def __init__(self, bounds: Bounds, max_nodes: int | None = None, route_nodes: int = 8) -> None:
        super().__init__(bounds)
        cells = bounds.height * bounds.width
        max_nodes = min(4 * cells, 128 + cells // 3) if max_nodes is None else max_nodes
        self.max_nodes = require_whole("max_nodes", max_nodes, 1, 2**22)
        self.route_nodes = require_whole("route_nodes", route_nodes, 1, 1024)
        self.size = ROUTES + 4 * route_nodes
        self.shared_size = self.max_nodes * (NODE_FEATURES + 2 * EDGE_FEATURES + 4)

    def new_view(self, world: World) -> LiveGraph:
        junctions = junctions_of(world.nodes)
        if len(junctions.nodes) > self.max_nodes:
            raise FlatgymError(
                f"this map has {len(junctions.nodes)} junction nodes, but observation 'graph' has room for "
                f"{self.max_nodes}; raise max_nodes in observation_options"
            )
        return new_live_graph(world, junctions)

    def spaces(self) -> dict[str, spaces.Box]:
        most_edges = 2 * self.max_nodes

        def values(*shape: int) -> spaces.Box:
            return spaces.Box(-1.0, 1.0, shape, np.float32)

        def junctions(*shape: int) -> spaces.Box:
            return spaces.Box(NONE, self.max_nodes - 1, shape, np.int32)

        return {
            "facts": values(FACTS),
            "places": junctions(4),
            "approach": values(4),
            "routes": junctions(2, self.route_nodes),
            "route_times": values(2, self.route_nodes),
            "nodes": values(self.max_nodes, NODE_FEATURES),
            "edges": values(most_edges, EDGE_FEATURES),
            "edge_index": junctions(2, most_edges),
            "counts": spaces.Box(0, most_edges, (2,), np.int32),
        }

    def own_parts(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The arrays that differ from train to train."""
        routes, times = rows[:, ROUTES:].reshape(len(rows), 2, 2, self.route_nodes).swapaxes(0, 1)
        return {
            "facts": rows[:, :FACTS],
            "places": rows[:, PLACES:APPROACH].astype(np.int32),
            "approach": rows[:, APPROACH:ROUTES],
            "routes": routes.astype(np.int32),
            "route_times": times,
        }

    def unpack(self, rows: np.ndarray, views: Sequence[View] = ()) -> dict[str, np.ndarray]:
        shared = {
            "nodes": np.zeros((len(views), self.max_nodes, NODE_FEATURES), np.float32),
            "edges": np.zeros((len(views), 2 * self.max_nodes, EDGE_FEATURES), np.float32),
            "edge_index": np.full((len(views), 2, 2 * self.max_nodes), NONE, np.int32),
            "counts": np.zeros((len(views), 2), np.int32),
        }
        for index, graph in enumerate(views):
            nodes, edges = shared["counts"][index] = len(graph.nodes), len(graph.edges)
            shared["nodes"][index, :nodes], shared["edges"][index, :edges] = graph.nodes, graph.edges
            shared["edge_index"][index, :, :edges] = graph.edge_index
        if len(views) != len(rows):
            shared = {name: np.broadcast_to(part, (len(rows), *part.shape[1:])) for name, part in shared.items()}
        return {**self.own_parts(rows), **shared}


@inner
def write_graph(graph: LiveGraph, world: World, dispatch: DispatchState, train: int, row: np.ndarray) -> None:
    """For a train whose offers are on the dispatch state."""
    update_graph(graph, world, dispatch)
    junctions, length = graph.junctions, (len(row) - ROUTES) // 4
    row[PLACES:APPROACH] = row[ROUTES : ROUTES + 2 * length] = NONE
    row[APPROACH:ROUTES] = row[ROUTES + 2 * length :] = 0
    here = position(world, train)
    if here == NONE or world.trains[train].state == DONE:
        return
    for place in range(4):
        node = here
        if place == TARGET:
            node = _nearest_target(world, train)
        elif place != HERE:
            node = first_step(world, train, place - BY_LEFT)[0]
        if node != NONE:
            row[PLACES + place] = junctions.ahead[node]
            row[APPROACH + place] = squash(junctions.cells_ahead[node] / FINE)
    for side in range(2):
        route, cells, found = dispatch.offered[side], dispatch.offers[side].length, 0
        for index in range(0 if is_off_map(world.trains[train]) else 1, cells):
            visit = route[index]
            if junctions.cells_ahead[visit.node] == 0 or index == cells - 1:
                row[ROUTES + side * length + found] = junctions.ahead[visit.node]
                row[ROUTES + (2 + side) * length + found] = by_limit(world, visit.time - now(world))
                found += 1
                if found == length:
                    break


@inline
def _nearest_target(world: World, train: int) -> int:
    """The node at which the train's shortest route ends, or NONE."""
    node, leg = position(world, train), world.trains[train].leg
    if cells_left(world, leg, node) >= UNREACHABLE:
        return NONE
    for _ in range(cells_left(world, leg, node)):
        leg = call_at(world, world.services[train], leg, node)[0]
        node = world.nodes[node].exits[shortest_side(world, leg, node)]
    return node
