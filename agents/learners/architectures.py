"""Which torch network a run's settings name."""

import functools
from collections.abc import Callable

from torch import nn

from flatgym.agents.learners.actors import CompiledNetwork
from flatgym.agents.learners.compiled_mlp import input_columns, new_compiled_mlp
from flatgym.agents.learners.compiled_sides import new_compiled_sides
from flatgym.agents.learners.encoder import EncoderNetwork
from flatgym.agents.learners.graph_network import GraphNetwork
from flatgym.agents.learners.networks import Dense, arrays_of
from flatgym.agents.learners.settings import Gnn, Network
from flatgym.agents.learners.side_networks import ConflictAttention, SubgraphNetwork
from flatgym.observations.conflicts import Conflicts
from flatgym.observations.graph import Graph
from flatgym.observations.observer import Observer
from flatgym.observations.subgraph import Subgraph


def new_network(observer: Observer, shape: Network, gnn: Gnn) -> nn.Module:
    """It maps rows, masks and each row's snapshot of the graph, if any, to scores (rows, 3) and values (rows,)."""
    if shape.encoder:
        return EncoderNetwork(observer, shape.encoder, shape.hidden)
    if isinstance(observer, Graph):
        return GraphNetwork(observer, gnn, shape.hidden)
    if isinstance(observer, Subgraph):
        return SubgraphNetwork(observer, gnn.width, shape.hidden)
    if isinstance(observer, Conflicts) and shape.attention:
        return ConflictAttention(observer, shape)
    return Dense(input_columns(observer.size, observer.partition if shape.partitioned else None), shape.hidden)


def compiled_copy(network: nn.Module, observer: Observer) -> Callable[[], CompiledNetwork] | None:
    """A maker of compiled copies of the present weights. A subclass may compute anything, so it gets none."""
    if type(network) is Dense:
        return functools.partial(new_compiled_mlp, network.columns.cpu().numpy(), arrays_of(network))
    if type(network) in (ConflictAttention, SubgraphNetwork) and isinstance(observer, Conflicts | Subgraph):
        return functools.partial(new_compiled_sides, observer, arrays_of(network))
    return None
