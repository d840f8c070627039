"""From a checkpoint to a policy."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flatgym.agents.learners.checkpoint import BEST, read_checkpoint
from flatgym.agents.learners.compiled_mlp import input_columns, new_compiled_mlp
from flatgym.agents.learners.dense_policy import DensePolicy
from flatgym.agents.learners.settings import Gnn, require_torch
from flatgym.agents.policy import Policy
from flatgym.core.errors import FlatgymError, pick
from flatgym.masks.registry import MASKS
from flatgym.observations.registry import new_observer
from flatgym.scenarios.sources import Bounds

ANY_MAP = 2**22  # junctions; the graph's padding matters only to the environments


class PolicyConfig(NamedTuple):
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
        return build_policy(PolicyConfig(**checkpoint.header["policy"]), checkpoint.part("network"))
    except FlatgymError as error:
        raise FlatgymError(f"{path}: {error}") from None
    except (KeyError, TypeError, ValueError):
        raise FlatgymError(f"{path}: its header does not describe a policy") from None


def build_policy(policy_config: PolicyConfig, weights: Mapping[str, np.ndarray]) -> Policy:
    pick(MASKS, policy_config.mask, "mask")
    if not all(np.isfinite(array).all() for array in weights.values()):
        raise FlatgymError("its weights are not all finite")
    if policy_config.gnn is not None:
        return _graph_policy(policy_config, Gnn(**policy_config.gnn), weights)
    observer = new_observer(policy_config.observation, Bounds(*policy_config.bounds), policy_config.observation_options)
    columns = input_columns(observer.size, observer.partition if policy_config.partitioned else None)
    return DensePolicy(policy_config.mask, observer, new_compiled_mlp(columns, weights))


def _graph_policy(policy_config: PolicyConfig, shape: Gnn, weights: Mapping[str, np.ndarray]) -> Policy:
    require_torch("a graph network")
    from flatgym.agents.learners.graph_network import GraphNetwork
    from flatgym.agents.learners.graph_policy import GraphPolicy
    from flatgym.agents.learners.networks import load_arrays

    options = {**policy_config.observation_options, "max_nodes": ANY_MAP}
    network = GraphNetwork(new_observer("graph", Bounds(*policy_config.bounds), options), shape, policy_config.hidden)  # type: ignore[arg-type]
    load_arrays(network, weights)
    return GraphPolicy(policy_config.mask, network, shape.period)
