"""The table of observations, and the kernels that write whichever is in use."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from flatgym.core.errors import pick, require
from flatgym.core.jit import NONE, borrow, by_type, counting_kernel, inline, inner, kernel
from flatgym.engines.world import World
from flatgym.observations import binary_tree, conflicts, costs, graph, grid, pairwise, subgraph, tree
from flatgym.observations.facts import write_facts
from flatgym.observations.function import FunctionView, write_function
from flatgym.observations.observer import Observer, View
from flatgym.routing.offers import show_offers
from flatgym.routing.routes import DispatchState
from flatgym.routing.traffic import Traffic
from flatgym.scenarios.sources import Bounds


class Observation(NamedTuple):
    observer: Callable[..., Observer]
    view: type
    write: Callable[..., None]  # (view, world, dispatch, train, row): fills all of the row after the facts


OBSERVATIONS = {
    "binary_tree": Observation(binary_tree.BinaryTree, binary_tree.BinaryTreeView, binary_tree.write_binary_tree),
    "tree": Observation(tree.Tree, tree.TreeView, tree.write_tree),
    "pairwise": Observation(pairwise.Pairwise, pairwise.PairwiseView, pairwise.write_pairwise),
    "conflicts": Observation(conflicts.Conflicts, conflicts.ConflictsView, conflicts.write_conflicts),
    "graph": Observation(graph.new_graph_observer, graph.LiveGraph, graph.write_graph),
    "costs": Observation(costs.Costs, costs.CostsView, costs.write_costs),
    "global": Observation(grid.Grid, grid.GridView, grid.write_grid),
}

write_view = by_type(
    {
        FunctionView: write_function,
        subgraph.SubgraphView: subgraph.write_subgraph,
        **{entry.view: entry.write for entry in OBSERVATIONS.values()},
    }
)


def new_observer(name: str, bounds: Bounds, options: Mapping[str, Any] | None = None) -> Observer:
    observer = pick(OBSERVATIONS, name, "observation").observer
    options = checked_options(options)
    known = dict.fromkeys(list(inspect.signature(observer).parameters)[1:])
    for option in options:
        pick(known, option, f"{name} option")
    return observer(bounds, **options)


def checked_options(options: Mapping[str, Any] | None) -> Mapping[str, Any]:
    require(options is None or isinstance(options, Mapping), "observation_options", options, "a dict")
    return options or {}


class ObservationArrays(NamedTuple):
    """Everything that it takes to observe one episode's trains."""

    view: View
    has_facts: bool
    traffic: Traffic
    world: World
    dispatch: DispatchState


@inline
def write_row(arrays: ObservationArrays, train: int, row: np.ndarray) -> None:
    """The whole observation of a train whose offers are in place, as they are when it has just been asked."""
    view, has_facts, traffic, world, dispatch = arrays
    if has_facts:
        write_facts(traffic, world, dispatch, train, row)
    write_view(view, world, dispatch, train, row)


@kernel
def write_rows(arrays: ObservationArrays, trains: np.ndarray, rows: np.ndarray) -> None:
    for index in range(len(trains)):
        show_offers(arrays.world, arrays.dispatch, trains[index])
        write_row(arrays, trains[index], rows[index])


@inner
def write_asked(episodes: list[ObservationArrays], index: int, train: int, row: np.ndarray) -> None:
    if train != NONE:
        write_row(borrow(episodes, index), train, row)


@counting_kernel
def write_batch(episodes: list[ObservationArrays], indices: np.ndarray, turns: np.ndarray, rows: np.ndarray) -> None:
    for index in indices:
        write_asked(episodes, index, turns[index].train, rows[index])
