"""A run's settings. One dataclass gives the defaults, the flags, the help and the keys of a TOML file."""

import ast
import dataclasses
import math
import types
import typing
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

from flatgym.agents.learners.settings import Learning
from flatgym.core.errors import FlatgymError, pick, require

Settings = TypeVar("Settings")

DEFAULT_MINUTES = 5.0
BUDGET = ("minutes", "steps")


@dataclass(frozen=True)
class Training(Learning):
    """Train a dispatcher, and watch it in TensorBoard. Flags win over --config, and that over --preset."""

    scenario: tuple[str, ...] = ("flatland3/0-8",)
    """What to train on, mixed evenly: a suite's tests, as in flatland3/4 or vrsp2019/0-3, or saved scenarios."""
    curriculum: bool = False
    """Bring the scenarios in one after another over the first half of the run."""
    observation: Literal["auto", "binary_tree", "tree", "pairwise", "graph", "global"] = "auto"
    """What a train sees. auto is graph for the agent gnn, and otherwise binary_tree."""
    observation_options: tuple[str, ...] = ()
    """Such as depth=3."""
    mask: Literal["valid", "intersection", "cpr", "slots"] = "cpr"
    """Which choices are allowed."""
    reward: str = "congestion"
    """flatland, shaped, team, waelter, waelter-steps or congestion."""
    reward_options: tuple[str, ...] = ()
    """Weights to change in that reward, such as team_share=0.5."""
    minutes: float | None = None
    """Train for this long; 5 minutes if --steps is not given either."""
    steps: int | None = None
    """Train for this many decisions, which makes a run repeatable."""
    validations: int = 8
    """How often in the run the network plays the validation episodes."""
    validation_episodes: int = 45
    """On maps that training never sees."""
    arrival_weight: float = 0.2
    """The best checkpoint has the highest validation score plus this times the share of arrivals."""
    checkpoint_seconds: float = 30.0
    """At most this much training is lost if the run is killed."""
    threads: int = 1
    """For torch. Networks this small gain nothing from more."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.scenario, "scenario", self.scenario, "one scenario or more")
        for name in (*BUDGET, "validations", "validation_episodes", "checkpoint_seconds", "threads"):
            value = getattr(self, name)
            require(value is None or 0 < value < math.inf, name, value, "above 0")
        require(0 <= self.arrival_weight < math.inf, "arrival_weight", self.arrival_weight, "0 or more")
        if (self.agent == "gnn") != (self.observation_name == "graph"):
            raise FlatgymError("agent gnn and observation graph go together; leave observation at auto")

    @property
    def observation_name(self) -> str:
        return self.observation if self.observation != "auto" else "graph" if self.agent == "gnn" else "binary_tree"


def read_options(field: str, pairs: tuple[str, ...]) -> dict[str, Any]:
    options = {}
    for pair in pairs:
        name, _, text = (part.strip() for part in pair.partition("="))
        try:
            options[name] = ast.literal_eval(text.capitalize())
        except (ValueError, SyntaxError):
            raise FlatgymError(f"{field} must look like name=number or name=true, not {pair!r}") from None
    return options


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
        kind = pick(kinds, group + name, "key")
        if name in changes:
            raise FlatgymError(f"{group + name} is given twice")
        if dataclasses.is_dataclass(kind):
            changes[name] = _overlay(getattr(settings, name), value, f"{name}.")
        else:
            changes[name] = _typed(value, kind, group + name)
    return dataclasses.replace(settings, **changes)


def _typed(value: Any, kind: Any, name: str) -> Any:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin is types.UnionType:
        return None if value is None else _typed(value, parts[0], name)
    if origin is Literal:
        return pick({part: part for part in parts}, value, name)
    if origin is tuple:
        if isinstance(value, Mapping) and name.endswith("_options"):
            value = [f"{option}={setting}" for option, setting in value.items()]
        items = value if isinstance(value, list | tuple) else [value]
        require(parts[-1] is ... or len(items) == len(parts), name, value, f"a list of {len(parts)} numbers")
        return tuple(_typed(item, parts[0], name) for item in items)
    if kind is Path:
        return Path(_typed(value, str, name))
    if kind is int and isinstance(value, float) and value.is_integer() and value < 2**53:  # as in 2e6
        value = int(value)
    fits = type(value) is kind or (kind is float and type(value) is int and abs(value) < 2**1000)
    require(fits, name, value, {int: "a whole number", float: "a number", bool: "true or false", str: "text"}[kind])
    return kind(value)
