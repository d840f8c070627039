"""`graph` observations as torch-geometric batches."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from flatgym.core.errors import FlatgymError

_OWN_PARTS = ("facts", "places", "approach", "routes", "route_times")
_PARTS = (*_OWN_PARTS, "nodes", "edges", "edge_index", "counts")


def to_geometric(observations: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> Any:
    """One `graph` observation, a list of them, or a vector env's batch, as a `torch_geometric.data.Batch`.

    It has `x`, `edge_index` and `edge_attr` without padding, and a row for each observation of `facts`, `places`,
    `approach`, `routes`, `route_times` and `action_mask`. Places and routes number the rows of `x`, and keep their -1.
    """
    try:
        import torch
        from torch_geometric.data import Batch, Data
    except ImportError as error:
        raise FlatgymError(f"to_geometric needs {error.name}; install flatgym with its 'train' extra") from None

    graphs = []
    for one in _one_by_one(observations):
        nodes, edges = one["counts"].astype(int)
        own = {name: torch.tensor(one[name])[None] for name in (*_OWN_PARTS, "action_mask") if name in one}
        links = torch.tensor(one["edge_index"][:, :edges]).long()
        graphs.append(Data(torch.tensor(one["nodes"][:nodes]), links, torch.tensor(one["edges"][:edges]), **own))
    batch = Batch.from_data_list(graphs)
    for name in ("places", "routes"):
        junctions = batch[name].long()
        first = batch.ptr[:-1].reshape(-1, *[1] * (junctions.ndim - 1))
        batch[name] = torch.where(junctions < 0, junctions, junctions + first)
    return batch


def _one_by_one(observations: Any) -> list[dict[str, np.ndarray]]:
    found = []
    for given in [observations] if isinstance(observations, Mapping) else observations:
        if not isinstance(given, Mapping) or any(name not in given for name in _PARTS):
            raise FlatgymError(f"to_geometric takes 'graph' observations, which are dicts of {', '.join(_PARTS)}")
        parts = {name: np.asarray(part) for name, part in given.items()}
        if parts["counts"].ndim == 1:
            found.append(parts)
        else:
            found += [dict(zip(parts, one, strict=True)) for one in zip(*parts.values(), strict=True)]
    if not found:
        raise FlatgymError("to_geometric needs at least one observation")
    return found
