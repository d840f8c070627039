"""The railway as graphs. `rail_graph` gives a scenario's, with its paths and its export to networkx."""

import importlib
from typing import TYPE_CHECKING, Any

from flatgym.rail.graphs import RailGraph, Trip

__all__ = ["RailGraph", "Trip", "rail_graph"]

if TYPE_CHECKING:
    from flatgym.scenarios.graphs import rail_graph
else:

    def __getattr__(name: str) -> Any:
        """`rail_graph` opens a scenario, and scenarios build on this package, so it is loaded on first use."""
        if name != "rail_graph":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return importlib.import_module("flatgym.scenarios.graphs").rail_graph

    def __dir__() -> list[str]:
        return __all__
