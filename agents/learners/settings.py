"""The learners' settings. Each field's docstring is its flag's help."""

import importlib.util
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from flatgym.core.errors import FlatgymError, require

LIMITS = {
    "envs": 4096,
    "env_threads": 256,
    "stop_repeat": 1000,
    "warm_steps": 10**12,
    "network.hidden": 4096,
    "dqn.replay_size": 10**8,
    "dqn.n_step": 10_000,
    "dqn.batch_size": 2**16,
    "dqn.replay_ratio": 1024,
    "dqn.target_period": 10**9,
    "dqn.learning_starts": 10**12,
    "gnn.width": 1024,
    "gnn.rounds": 64,
    "gnn.period": 10**6,
    "ppo.rollout": 2**23,
    "ppo.epochs": 1000,
    "ppo.batch_size": 2**20,
    "ppo.entropy_decay": 1,
    "ppo.sure_share": 1,
}
MOST_LAYERS, WIDEST_ATTENTION = 32, 1024


def require_torch(purpose: str) -> None:
    for package in ("torch", "torch_geometric", "tensorboard"):
        if importlib.util.find_spec(package) is None:
            raise FlatgymError(f"{purpose} needs {package}; install flatgym with its 'train' extra")


def scheduled(ends: tuple[float, float], progress: float) -> float:
    """From the first value to the second by a constant factor, as progress goes from 0 to 1."""
    return ends[0] * (ends[1] / ends[0]) ** progress


def require_trust(users_code: Sequence[str], is_trusted: bool) -> None:
    """A file may name a user's code, but only the user may ask for it to run."""
    if users_code and not is_trusted:
        raise FlatgymError(
            f"it needs to import {' and '.join(users_code)}, which runs that code. "
            "If you trust it, give --trust-code, or trust_code=True in Python"
        )


def _require_positive(settings: object, group: str, names: str) -> None:
    for name in names.split():
        value, field = getattr(settings, name), f"{group}.{name}".lstrip(".")
        numbers, limit = value if isinstance(value, tuple) else (value,), LIMITS.get(field, sys.float_info.max)
        expectation = f"above 0 and at most {limit:,}" if field in LIMITS else "above 0"
        require(all(0 < number <= limit for number in numbers), field, value, expectation)


@dataclass(frozen=True)
class Network:
    """The network that scores the choices."""

    hidden: tuple[int, ...] = (64, 64)
    """Widths of the hidden layers. With none, the network is linear."""
    partitioned: bool = True
    """Score left and right with the same weights, if the observation has two sides."""
    attention: int = 32
    """Width of the attention over the observation conflicts, a multiple of 8. With 0 the network is dense."""
    encoder: str | None = None
    """Your own torch module, as module:Class. It is built as Class(observation_space); the hidden layers follow it."""

    def __post_init__(self) -> None:
        require(len(self.hidden) <= MOST_LAYERS, "network.hidden", len(self.hidden), f"at most {MOST_LAYERS} widths")
        _require_positive(self, "network", "hidden")
        is_whole_heads = self.attention in range(0, WIDEST_ATTENTION + 1, 8)
        require(is_whole_heads, "network.attention", self.attention, f"a multiple of 8 from 0 to {WIDEST_ATTENTION:,}")


@dataclass(frozen=True)
class Dqn:
    """Q-learning, for the agents dqn and gnn. A pair of numbers is a value at the start and at the end."""

    double: bool = True
    """Let the online network pick the next choice, and the target network value it."""
    dueling: bool = True
    """Learn the state's value apart from each choice's advantage."""
    bellman: Literal["max", "softmax"] = "max"
    """How the next decision's values make up the target."""
    bellman_temperature: float = 0.05
    """Of the softmax target."""
    exploration: Literal["epsilon", "boltzmann"] = "epsilon"
    """Epsilon-greedy, or choices drawn by a softmax of their values."""
    epsilon: tuple[float, float] = (0.05, 0.005)
    """The share of random choices."""
    temperature: tuple[float, float] = (0.05, 0.005)
    """Of Boltzmann exploration."""
    replay: Literal["uniform", "prioritized"] = "uniform"
    """How remembered decisions are drawn."""
    replay_size: int = 300_000
    """Decisions remembered; fewer if they would take over 1 GB."""
    n_step: int = 8
    """A return sums the rewards of up to this many decisions of a train."""
    gap: float = 0.5
    """Lower each target by this share of how far its choice trails the best (advantage learning)."""
    learning_rate: tuple[float, float] = (2e-3, 1e-4)
    """Of Adam."""
    batch_size: int = 512
    """Decisions in an update."""
    replay_ratio: float = 3.0
    """Decisions learned from for each one made."""
    target_period: int = 50
    """Updates between copies to the target network."""
    learning_starts: int = 20_000
    """Decisions to remember before the first update."""

    def __post_init__(self) -> None:
        _require_positive(self, "dqn", "bellman_temperature temperature replay_size n_step learning_rate batch_size")
        _require_positive(self, "dqn", "replay_ratio target_period learning_starts")
        require(all(0 < share <= 1 for share in self.epsilon), "dqn.epsilon", self.epsilon, "above 0 and at most 1")
        require(0 <= self.gap < 1, "dqn.gap", self.gap, "from 0 to below 1")


@dataclass(frozen=True)
class Gnn:
    """Message passing over the junction graph, for the observation graph."""

    width: int = 16
    """Of a junction's embedding."""
    rounds: int = 2
    """Of message passing."""
    period: int = 16
    """Simulator steps for which all deciding trains share one set of embeddings."""

    def __post_init__(self) -> None:
        _require_positive(self, "gnn", "width rounds period")


@dataclass(frozen=True)
class Ppo:
    """Proximal policy optimisation, for the agent ppo."""

    rollout: int = 65_536
    """Decisions between updates, over all environments."""
    epochs: int = 3
    """Passes over each rollout."""
    batch_size: int = 1024
    """Decisions in a gradient step."""
    learning_rate: tuple[float, float] = (2e-3, 3e-4)
    """Of Adam, at the start and at the end."""
    gae_lambda: float = 0.9
    """Along each train's own decisions."""
    clip_range: float = 0.2
    """Of the probability ratio."""
    entropy: float = 0.01
    """The weight of the entropy bonus."""
    entropy_decay: float = 1.0
    """That weight falls to this share of itself by the end."""
    shared: bool = False
    """One network is both the actor and the critic, which halves the work."""
    sure_share: float = 1.0
    """Of the decisions on which the policy has no doubt, learn from only this share, with a weight to match."""

    def __post_init__(self) -> None:
        _require_positive(self, "ppo", "rollout epochs batch_size learning_rate clip_range entropy_decay sure_share")
        require(self.batch_size > 1, "ppo.batch_size", self.batch_size, "2 or more")
        require(0 <= self.gae_lambda <= 1, "ppo.gae_lambda", self.gae_lambda, "from 0 to 1")
        require(0 <= self.entropy < float("inf"), "ppo.entropy", self.entropy, "0 or more")


@dataclass(frozen=True)
class Learning:
    """What a learner is told."""

    agent: Literal["dqn", "gnn", "ppo"] = "dqn"
    """The learner. gnn is dqn on the observation graph."""
    envs: int = 12
    """Episodes played side by side."""
    env_threads: int = 2
    """Threads that play them, beside the one that learns. Any number gives the same weights."""
    gamma: float = 1.0
    """The discount for one simulator step, so a long wait between two decisions counts for more."""
    reward_scale: float = 10.0
    """Rewards are multiplied by this before learning."""
    stop_repeat: int = 1
    """In training, ask a train that keeps choosing stop up to this many times less often, which saves decisions."""
    warm_start: Literal["none", "always-go", "uncontested", "pp", "lns"] = "none"
    """A rule or planner that makes the first decisions, which the network learns to imitate."""
    warm_steps: int = 200_000
    """How many decisions it makes."""
    seed: int = 1
    """With a budget in --steps, a seed gives the same weights every time on one machine."""
    device: str = "cpu"
    """Where torch learns: cpu, cuda, mps."""
    network: Network = Network()
    dqn: Dqn = Dqn()
    gnn: Gnn = Gnn()
    ppo: Ppo = Ppo()

    def __post_init__(self) -> None:
        _require_positive(self, "", "envs env_threads stop_repeat reward_scale warm_steps")
        require(0 < self.gamma <= 1, "gamma", self.gamma, "above 0 and at most 1")
        require(0 <= self.seed < 2**32, "seed", self.seed, f"from 0 to {2**32 - 1}")
