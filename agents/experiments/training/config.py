"""A run's settings. One dataclass gives the defaults, the flags, the help and the keys of a TOML file."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

from flatgym.agents.experiments.options import did_you_mean, typed
from flatgym.agents.learners.settings import Learning
from flatgym.core.errors import FlatgymError, pick, require

Settings = TypeVar("Settings")

DEFAULT_MINUTES = 5.0
BUDGET = ("minutes", "steps")
LIMITS = {"minutes": 10**6, "steps": 10**12, "validations": 10_000, "validation_episodes": 10_000, "threads": 256}
MAX_SCENARIOS = 10_000
# Named again here, as --help must not load them.
OBSERVATIONS = ("auto", "binary_tree", "tree", "pairwise", "conflicts", "graph", "costs", "global")


@dataclass(frozen=True)
class Training(Learning):
    """Train a dispatcher, and watch it in TensorBoard. Flags win over --config, and that over --preset."""

    scenario: tuple[str, ...] = ("flatland3/0-8",)
    """What to train on, mixed evenly: a suite's tests (flatland3/4, vrsp2019/0-3), saves, a drawing tool's JSON, or
    drawn timetables (timetables:MAP, or a TOML file of settings)."""
    curriculum: bool = False
    """Bring the scenarios in one after another over the first half of the run."""
    observation: str = "auto"
    """binary_tree, tree, pairwise, conflicts, graph, costs, global, or your own module:function. auto is graph for
    the agent gnn, and otherwise binary_tree."""
    observation_options: tuple[str, ...] = ()
    """Such as depth=3."""
    mask: Literal["valid", "intersection", "cpr", "slots", "rebooking"] = "cpr"
    """Which choices are allowed."""
    reward: str = "congestion"
    """flatland, shaped, team, waelter, waelter-steps, congestion, conflicts or rebooking."""
    reward_options: tuple[str, ...] = ()
    """Weights to change in that reward, such as team_share=0.5."""
    scoring: Literal["default", "ecml2026"] | None = None
    """The Flatland rewards class that defines the score. Without it, each scenario keeps its own."""
    minutes: float | None = None
    """Train for this long; 5 minutes if --steps is not given either."""
    steps: int | None = None
    """Train for this many decisions, such as 2e6, rounded up to a whole round of learning. The run is repeatable."""
    validations: int = 8
    """How often in the run the network plays the validation episodes."""
    validation_episodes: int = 45
    """On maps that training never sees."""
    arrival_weight: float = 0.2
    """The best checkpoint has the highest validation score plus this times the share of arrivals."""
    play_temperature: float = 0.0
    """Above 0, the trained policy draws its choices, seeded, from a softmax of its scores. With 0 it takes the best."""
    checkpoint_seconds: float = 30.0
    """At most this much training is lost if the run is killed."""
    threads: int = 1
    """For torch. Networks this small gain nothing from more."""

    def __post_init__(self) -> None:
        super().__post_init__()
        count = len(self.scenario)
        require(0 < count <= MAX_SCENARIOS, "scenario", count, f"1 to {MAX_SCENARIOS:,} scenarios")
        for name, limit in LIMITS.items():
            value = getattr(self, name)
            require(value is None or 0 < value <= limit, name, value, f"above 0 and at most {limit:,}")
        require(0 < self.checkpoint_seconds < math.inf, "checkpoint_seconds", self.checkpoint_seconds, "above 0")
        require(0 <= self.arrival_weight < math.inf, "arrival_weight", self.arrival_weight, "0 or more")
        require(0 <= self.play_temperature < math.inf, "play_temperature", self.play_temperature, "0 or more")
        if ":" not in self.observation:
            pick(dict.fromkeys((*OBSERVATIONS, "module:function")), self.observation, "observation")
        if self.agent == "gnn" and self.observation_name != "graph":
            raise FlatgymError("agent gnn and observation graph go together; leave observation at auto")

    @property
    def users_code(self) -> list[str]:
        return [name for name in (self.observation, self.network.encoder) if name and name not in OBSERVATIONS]

    @property
    def observation_name(self) -> str:
        return self.observation if self.observation != "auto" else "graph" if self.agent == "gnn" else "binary_tree"


def overlay(settings: Settings, table: Mapping[str, Any], origin: str | Path) -> Settings:
    """The settings with a table's values laid over them. A budget in the table replaces theirs, of either kind."""
    try:
        if isinstance(settings, Training) and any(table.get(name) is not None for name in BUDGET):
            table = dict.fromkeys(BUDGET) | dict(table)
        return _overlay(settings, table, "")
    except FlatgymError as error:
        raise FlatgymError(f"{origin}: {error}") from None


def _overlay(settings: Any, table: Any, group: str) -> Any:
    require(isinstance(table, Mapping), group.rstrip(".") or "the settings", table, "a table")
    kinds = {group + field.name: field.type for field in dataclasses.fields(settings)}
    changes = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_")
        if (kind := kinds.get(group + name)) is None:
            hint = did_you_mean(group + name, [*kinds, *_grouped_keys(settings)])
            raise FlatgymError(f"unknown key {group + name!r}{hint}; choose from {', '.join(kinds)}")
        if name in changes:
            raise FlatgymError(f"{group + name} is given twice")
        if dataclasses.is_dataclass(kind):
            changes[name] = _overlay(getattr(settings, name), value, f"{name}.")
        elif isinstance(value, Mapping) and name.endswith("_options"):
            changes[name] = tuple(f"{option}={setting}" for option, setting in value.items())
        else:
            changes[name] = typed(value, kind, group + name)
    return dataclasses.replace(settings, **changes)


def _grouped_keys(settings: Any) -> list[str]:
    groups = {name: value for name, value in vars(settings).items() if dataclasses.is_dataclass(value)}
    return [f"{name}.{key}" for name, group in groups.items() for key in vars(group)]
