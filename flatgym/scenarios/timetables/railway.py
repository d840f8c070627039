"""A map with its stations, and the lines that can run between them."""

from typing import NamedTuple

import numpy as np

from flatgym.core.errors import FlatgymError
from flatgym.core.jit import NONE, UNREACHABLE
from flatgym.rail.network import Cell, Network
from flatgym.scenarios.instance import Instance

_TRIES = 20  # to find a line that passes enough stations
_PLATFORM_GAP = 2  # cells no further apart than this belong to one station


class Call(NamedTuple):
    """A place where a line stops or ends."""

    platforms: tuple[int, ...]  # nodes
    cells: int  # from the line's start


class Line(NamedTuple):
    start: int  # a node
    stops: list[Call]
    target: Call


class Railway:
    def __init__(self, network: Network, stations: list[list[Cell]]) -> None:
        if len(stations) < 2:
            raise FlatgymError(f"a line needs two stations, and the map has {len(stations)}")
        self.network, self.stations = network, stations
        self._station_at = {
            node: station for station, cells in enumerate(stations) for cell in cells for node in network.nodes_in(cell)
        }
        self._starts = list(self._station_at)

    def draw_line(self, random: np.random.Generator, fewest_stops: int, most_stops: int) -> Line:
        """A line between two random platforms. It has fewer stops only if several tries find none with enough."""
        best = None
        for _ in range(_TRIES):
            line = self._line_to(self._starts[random.integers(len(self._starts))], random)
            if line is not None and (best is None or len(line.stops) > len(best.stops)):
                best = line
            if best is not None and len(best.stops) >= min(fewest_stops, len(self.stations) - 2):
                break
        best = best or next(filter(None, (self._line_to(node, random) for node in self._starts)), None)
        if best is None:
            raise FlatgymError("no station of the map can be reached from another")
        count = min(len(best.stops), random.integers(fewest_stops, most_stops + 1))
        kept = sorted(random.choice(len(best.stops), count, replace=False))
        return best._replace(stops=[best.stops[index] for index in kept])

    def _line_to(self, end: int, random: np.random.Generator) -> Line | None:
        """The shortest way to this node's cell from a random platform, with a stop at each station that it passes."""
        network, station_at = self.network, self._station_at
        targets = network.nodes_in(network.place(end)[0])
        distances = network.distances((targets,))
        reaching = np.array(self._starts)[distances[self._starts] < UNREACHABLE].tolist()
        if not (starts := [node for node in reaching if station_at[node] != station_at[end]]):
            return None
        start = starts[random.integers(len(starts))]
        # Of a platform's headings, take the one that needs no turning round.
        node = start = min(network.nodes_in(network.place(start)[0]), key=distances.item)

        exits, stops, passed = network.nodes["exits"], [], {station_at[start], station_at[end]}
        for cells in range(1, distances.item(start)):
            left, right = exits.item(node, 0), exits.item(node, 1)
            node = right if right != NONE and distances.item(right) < distances.item(left) else left
            if node in station_at and station_at[node] not in passed:
                passed.add(station_at[node])
                heading = network.place(node)[1]
                platforms = {network.node((cell, heading)) for cell in self.stations[station_at[node]]}
                stops.append(Call(tuple(sorted(platforms - {NONE})), cells))
        return Line(start, stops, Call(targets, distances.item(start)))


def stations_served(instance: Instance) -> list[list[Cell]]:
    """A save names no stations. They are where its trains start, stop and end, with neighbouring platforms joined."""
    import networkx as nx  # both are slow to import
    from scipy.spatial import KDTree

    network, platforms = instance.network, nx.Graph()
    for train in instance.trains:
        if network.nodes_in(train.start[0]):
            platforms.add_node(train.start[0])
        for nodes in (*(stop.platforms for stop in train.stops), train.targets):
            if nodes:
                nx.add_path(platforms, [network.place(node)[0] for node in nodes])
    cells = list(platforms)
    platforms.add_edges_from((cells[one], cells[other]) for one, other in KDTree(cells).query_pairs(_PLATFORM_GAP))
    return sorted(sorted(station) for station in nx.connected_components(platforms))
