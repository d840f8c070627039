"""From a checkpoint to a policy."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flatgym.agents.learners.checkpoint import BEST, read_checkpoint
from flatgym.agents.learners.dense_policy import DensePolicy
from flatgym.agents.learners.scorer import input_columns, new_scorer
from flatgym.agents.learners.settings import Gnn, require_torch
from flatgym.agents.policy import Policy
from flatgym.errors import FlatgymError, pick
from flatgym.masks.registry import MASKS
from flatgym.observations.registry import new_observer
from flatgym.scenarios.sources import Bounds

ANY_MAP = 2**22  # junctions; the graph's padding matters only to the environments


class Blueprint(NamedTuple):
    """All that a policy needs beside its weights."""

    mask: str
    observation: str
    observation_options: dict[str, Any]
    bounds: tuple[int, int, int]  # of the training scenarios; only the `global` observation is tied to them
    hidden: tuple[int, ...]
    partitioned: bool
    gnn: dict[str, int] | None


def load_policy(path: Path) -> Policy:
    """From a checkpoint, or from a run folder's best."""
    if path.is_dir():
        if not (path / BEST).is_file():
            raise FlatgymError(f"{path}: not a run folder, as it has no {BEST}")
        path /= BEST
    checkpoint = read_checkpoint(path)
    try:
        return build_policy(Blueprint(**checkpoint.header["policy"]), checkpoint.part("network"))
    except FlatgymError as error:
        raise FlatgymError(f"{path}: {error}") from None
    except (KeyError, TypeError, ValueError):
        raise FlatgymError(f"{path}: its header does not describe a policy") from None


def build_policy(blueprint: Blueprint, weights: Mapping[str, np.ndarray]) -> Policy:
    pick(MASKS, blueprint.mask, "mask")
    if not all(np.isfinite(array).all() for array in weights.values()):
        raise FlatgymError("its weights are not all finite")
    if blueprint.gnn is not None:
        return _graph_policy(blueprint, Gnn(**blueprint.gnn), weights)
    observer = new_observer(blueprint.observation, Bounds(*blueprint.bounds), blueprint.observation_options)
    columns = input_columns(observer.size, observer.partition if blueprint.partitioned else None)
    return DensePolicy(blueprint.mask, observer, new_scorer(columns, weights))


def _graph_policy(blueprint: Blueprint, shape: Gnn, weights: Mapping[str, np.ndarray]) -> Policy:
    require_torch("a graph network")
    from flatgym.agents.learners.graph_network import GraphNetwork
    from flatgym.agents.learners.graph_policy import GraphPolicy
    from flatgym.agents.learners.networks import load_arrays

    options = {**blueprint.observation_options, "max_nodes": ANY_MAP}
    network = GraphNetwork(new_observer("graph", Bounds(*blueprint.bounds), options), shape, blueprint.hidden)  # type: ignore[arg-type]
    load_arrays(network, weights)
    return GraphPolicy(blueprint.mask, network, shape.period)
