"""A scenario's railway as graphs. Users reach this as `flatgym.rail.rail_graph`."""

from typing import Any

from flatgym.core.checks import require_seed
from flatgym.rail.graphs import RailGraph, Trip
from flatgym.rail.network import Network
from flatgym.scenarios.sources import open_source


def rail_graph(scenario: Any, seed: int | None = None) -> RailGraph:
    """The graphs of a scenario's map, with its trains' trips.

    Args:
        scenario: Anything that `scenario=` accepts.
        seed: Picks among a scenario's maps.

    Returns:
        The map's graphs, distances and paths.
    """
    if isinstance(scenario, Network):
        return RailGraph(scenario)
    instance = open_source(scenario).draw(None if seed is None else require_seed(seed))
    network = instance.network
    trips = [
        Trip((*train.start[0], train.start[1]), tuple(sorted({network.place(node)[0] for node in train.targets})))
        for train in instance.trains
    ]
    return RailGraph(network, trips)
