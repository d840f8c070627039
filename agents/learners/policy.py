"""From a checkpoint to a policy."""

import functools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
from gymnasium import spaces

from flatgym.agents.learners.actors import CompiledNetwork, score_rows
from flatgym.agents.learners.checkpoint import BEST, read_checkpoint
from flatgym.agents.learners.compiled_mlp import input_columns, new_compiled_mlp
from flatgym.agents.learners.compiled_sides import new_compiled_sides
from flatgym.agents.learners.players import CompiledPolicy, NetworkPolicy, PythonPolicy, Scorer
from flatgym.agents.learners.settings import Gnn, Network, require_torch, require_trust
from flatgym.core.checks import require_flag, require_seed
from flatgym.core.errors import FlatgymError, pick, require
from flatgym.episode.observing import load_observation, observer_for
from flatgym.masks.registry import MASKS
from flatgym.observations.conflicts import Conflicts
from flatgym.observations.observer import Observer
from flatgym.observations.registry import OBSERVATIONS
from flatgym.observations.subgraph import Subgraph
from flatgym.scenarios.sources import Bounds

ANY_MAP = 2**22  # junctions; the graph's padding does not matter to our own network


class PolicyConfig(NamedTuple):
    """All that a policy needs beside its weights."""

    mask: str
    observation: str  # one of our names, or a user's module:function
    observation_options: dict[str, Any]
    bounds: tuple[int, int, int]  # of the training scenarios, which size the `global` and `graph` observations
    hidden: tuple[int, ...]
    partitioned: bool
    gnn: dict[str, int] | None  # for the `graph` observation
    attention: int = 0
    encoder: str | None = None
    observation_shape: tuple[int, ...] | None = None  # of a user's function
    temperature: float = 0.0

    @property
    def users_code(self) -> list[str]:
        return [self.observation] * (self.observation not in OBSERVATIONS) + [self.encoder or ""] * bool(self.encoder)


def load_policy(path: Path, trust_code: bool = False, temperature: float | None = None, seed: int = 0) -> NetworkPolicy:
    """From a checkpoint, or from a run folder's best. A `temperature` replaces the one that the run was saved with."""
    require_flag("trust_code", trust_code)
    if path.is_dir():
        if not (path / BEST).is_file():
            raise FlatgymError(f"{path}: not a run folder, as it has no {BEST}")
        path /= BEST
    checkpoint = read_checkpoint(path)
    try:
        config = PolicyConfig(**checkpoint.header["policy"])
        require_trust(config.users_code, trust_code)
        if temperature is not None:
            config = config._replace(temperature=temperature)
        return build_policy(config, checkpoint.part("network"), require_seed(seed))
    except FlatgymError as error:
        raise FlatgymError(f"{path}: {error}") from error.__cause__
    except (KeyError, TypeError, ValueError):
        raise FlatgymError(f"{path}: its header does not describe a policy") from None


def build_policy(config: PolicyConfig, weights: Mapping[str, np.ndarray], seed: int = 0) -> NetworkPolicy:
    """It imports any user's code that the config names."""
    pick(MASKS, config.mask, "mask")
    is_number = isinstance(config.temperature, int | float)
    require(is_number and 0 <= config.temperature < math.inf, "temperature", config.temperature, "0 or more")
    if not all(np.isfinite(array).all() for array in weights.values()):
        raise FlatgymError("its weights are not all finite")
    observer = _observer(config)
    if config.encoder or observer.reads_views:
        return PythonPolicy(config.mask, observer, _torch_scorer(config, observer, weights), config.temperature, seed)
    network: CompiledNetwork
    if isinstance(observer, Subgraph) or (isinstance(observer, Conflicts) and config.attention):
        network = new_compiled_sides(observer, weights)
    else:
        columns = input_columns(observer.size, observer.partition if config.partitioned else None)
        network = new_compiled_mlp(columns, weights)
    if config.observation in OBSERVATIONS:
        return CompiledPolicy(config.mask, observer, network, config.temperature, seed)
    return PythonPolicy(config.mask, observer, functools.partial(_compiled_scores, network), config.temperature, seed)


def _observer(config: PolicyConfig) -> Observer:
    options = dict(config.observation_options)
    if config.observation_shape is not None:
        options["space"] = spaces.Box(-np.inf, np.inf, tuple(config.observation_shape), np.float32)
    if config.observation == "graph" and not config.encoder:
        options["max_nodes"] = ANY_MAP
    return observer_for(load_observation(config.observation), Bounds(*config.bounds), options, _no_world)


def _no_world() -> NoReturn:
    raise FlatgymError("its header lacks the shape of its observation")


def _compiled_scores(network: CompiledNetwork, writers: object, rows: np.ndarray, masks: object) -> np.ndarray:
    return score_rows(network, rows)


def _torch_scorer(config: PolicyConfig, observer: Observer, weights: Mapping[str, np.ndarray]) -> Scorer:
    require_torch("an encoder" if config.encoder else "a graph network")
    import torch

    from flatgym.agents.learners.architectures import new_network
    from flatgym.agents.learners.networks import load_arrays
    from flatgym.agents.learners.torch_actors import new_actor

    shape, gnn = Network(hidden=tuple(config.hidden), encoder=config.encoder), Gnn(**config.gnn or {})
    with torch.random.fork_rng(devices=[]):  # the first weights are thrown away, and must not move a run's draws
        network = new_network(observer, shape, gnn).eval()
    load_arrays(network, weights)
    return new_actor(network, gnn.period, episodes=1).scores
