"""Message passing over the junction graph. No weight depends on the map's size or on the number of trains."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from flatgym.agents.learners.compiled_mlp import input_columns
from flatgym.agents.learners.networks import Dense
from flatgym.agents.learners.settings import Gnn
from flatgym.observations.facts import FACTS, partition_after_facts
from flatgym.observations.graph import BY_LEFT, BY_RIGHT, HERE, TARGET, Graph, Snapshot
from flatgym.observations.graph_features import EDGE_FEATURES, NODE_FEATURES


def _head_parts(facts: Any, at: Any, along: Any) -> list[Any]:
    return [facts, at[:, BY_LEFT], along[:, 0], at[:, BY_RIGHT], along[:, 1], at[:, HERE], at[:, TARGET]]


class GraphNetwork(nn.Module):
    """Scores a side from the facts, the embedding of the junction that it leads to, and the mean along its route."""

    def __init__(self, observer: Graph, shape: Gnn, hidden: Sequence[int]) -> None:
        from torch_geometric.nn import GINEConv  # slow to import

        super().__init__()
        self.observer, width = observer, shape.width
        self.encoder = nn.Linear(NODE_FEATURES, width)
        # Messages run against the trains, so that a junction hears of what lies ahead.
        self.rounds = nn.ModuleList(
            GINEConv(nn.Linear(width, width), edge_dim=EDGE_FEATURES, flow="target_to_source")
            for _ in range(shape.rounds)
        )
        partition = partition_after_facts(2 * width)
        shared = np.r_[partition.shared, FACTS + 4 * width + np.arange(2 * width)]
        self.head = Dense(input_columns(FACTS + 6 * width, partition._replace(shared=shared)), hidden)

    def embed(self, graphs: Sequence[Snapshot]) -> tuple[Tensor, np.ndarray]:
        """All the graphs' embeddings after one row of zeros, and the row at which each graph's begin."""
        firsts = np.cumsum([0, *(len(graph.nodes) for graph in graphs[:-1])])
        index = np.concatenate([graph.edge_index + first for graph, first in zip(graphs, firsts, strict=True)], axis=1)
        nodes, edges = np.concatenate([g.nodes for g in graphs]), np.concatenate([g.edges for g in graphs])
        device = self.encoder.weight.device
        edge_index, edge_features = torch.from_numpy(index).to(device, torch.long), torch.from_numpy(edges).to(device)
        embeddings = self.encoder(torch.from_numpy(nodes).to(device))
        for passing in self.rounds:
            embeddings = embeddings + passing(embeddings, edge_index, edge_features).relu()
        return nn.functional.pad(embeddings.tanh(), (0, 0, 1, 0)), firsts + 1

    def head_rows(self, rows: np.ndarray, embeddings: Any, firsts: np.ndarray) -> Any:
        """The head's input for observed rows, given where each row's graph begins. In numpy or torch, as given."""
        parts = self.observer.own_parts(rows)
        places = np.where(parts["places"] < 0, 0, parts["places"] + firsts[:, None])
        on_route = parts["routes"] >= 0
        routes = np.where(on_route, parts["routes"] + firsts[:, None, None], 0)
        facts, shares = parts["facts"], (on_route / np.maximum(on_route.sum(2, keepdims=True), 1)).astype(np.float32)
        if isinstance(embeddings, np.ndarray):
            along = (shares[:, :, None] @ embeddings[routes])[:, :, 0]
            return np.concatenate(_head_parts(facts, embeddings[places], along), 1)
        tensor = functools.partial(torch.as_tensor, device=embeddings.device)
        at, passed = (nn.functional.embedding(tensor(index), embeddings) for index in (places, routes))
        return torch.cat(_head_parts(tensor(facts), at, (tensor(shares)[..., None] * passed).sum(2)), 1)

    def forward(self, rows: Tensor, masks: object, graphs: Sequence[Snapshot]) -> tuple[Tensor, Tensor]:
        """With a graph for each row. Rows that share one share the message passing."""
        distinct = {id(graph): graph for graph in graphs}  # in the rows' order, so that sums round the same every run
        embeddings, firsts = self.embed(list(distinct.values()))
        first_of = dict(zip(distinct, firsts, strict=True))
        firsts = np.array([first_of[id(graph)] for graph in graphs])
        return self.head(self.head_rows(rows.cpu().numpy(), embeddings, firsts))
