"""The railway as graphs. `rail_graph` gives a scenario's, with its paths and its export to networkx."""

import pkgutil
from typing import Any

from flatgym.core.checks import require_seed
from flatgym.rail.graphs import RailGraph, Trip
from flatgym.rail.network import Network

__all__ = ["RailGraph", "Trip", "rail_graph"]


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
    # Scenarios build on this package. This entry point for users is the one thing here that needs them, when called.
    open_source = pkgutil.resolve_name("flatgym.scenarios.sources:open_source")
    instance = open_source(scenario).draw(None if seed is None else require_seed(seed))
    network = instance.network
    trips = [
        Trip((*train.start[0], train.start[1]), tuple(sorted({network.place(node)[0] for node in train.targets})))
        for train in instance.trains
    ]
    return RailGraph(network, trips)
