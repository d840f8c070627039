"""The railway as graphs. `rail_graph` gives a scenario's, with its paths and its export to networkx."""

from typing import Any

from flatgym.core.checks import require_seed
from flatgym.rail.graphs import RailGraph, Trip
from flatgym.rail.network import Network

__all__ = ["RailGraph", "Trip", "rail_graph"]


def rail_graph(scenario: Any, seed: int | None = None) -> RailGraph:
    """The graphs of anything that `scenario=` accepts. The seed picks among a scenario's maps."""
    if isinstance(scenario, Network):
        return RailGraph(scenario)
    from flatgym.scenarios.sources import open_source  # an entry point, and the one place here that looks upward

    instance = open_source(scenario).draw(None if seed is None else require_seed(seed))
    network = instance.network
    trips = [
        Trip((*train.start[0], train.start[1]), tuple(sorted({network.place(node)[0] for node in train.targets})))
        for train in instance.trains
    ]
    return RailGraph(network, trips)
