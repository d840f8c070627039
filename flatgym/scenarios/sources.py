"""What `scenario=` accepts, each as a `Source`."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flatgym.core.errors import FlatgymError, pick
from flatgym.scenarios.base import Bounds as Bounds
from flatgym.scenarios.base import Source as Source
from flatgym.scenarios.base import seed_sequence
from flatgym.scenarios.catalog import is_suite, open_suite
from flatgym.scenarios.config import Scenario
from flatgym.scenarios.generation import exact_instance, fresh_instance
from flatgym.scenarios.instance import SCORINGS, Instance, Penalties
from flatgym.scenarios.io.drawing_tool import drawn_instance
from flatgym.scenarios.io.saves import SavedSource
from flatgym.scenarios.malfunctions import ALWAYS, new_random_state
from flatgym.scenarios.maps import MapSettings
from flatgym.scenarios.spans import parse_span
from flatgym.scenarios.suites import SUITES
from flatgym.scenarios.timetables.settings import PREFIX, Timetables, read_timetables
from flatgym.scenarios.timetables.source import TimetableSource

VALIDATION_MAPS = 8


class PoolSource(Source):
    """New trains, timetables and malfunctions on a pool of generated maps, none of which is a suite's."""

    def __init__(self, scenario: Scenario, validation: bool = False) -> None:
        self.scenario, self.validation = scenario, validation
        self.bounds = Bounds(scenario.height, scenario.width, scenario.trains)

    def draw(self, seed: int | None) -> Instance:
        random = np.random.default_rng(seed or 0)
        index = int(random.integers(self.scenario.maps))
        if self.validation:
            index = (seed or 0) % VALIDATION_MAPS
        name = repr((tuple(MapSettings.of(self.scenario)), self.validation, index))
        return fresh_instance(self.scenario, int.from_bytes(hashlib.sha256(name.encode()).digest()[:8]), random)

    def for_validation(self) -> Source:
        return PoolSource(self.scenario, validation=True)


class FixedSource(Source):
    """The same instance for every seed. For validation, it draws anew the malfunctions that come from a process."""

    def __init__(self, instance: Instance, validation: bool = False) -> None:
        self.instance, self.validation = instance, validation
        self.bounds = Bounds.of(instance)

    def draw(self, seed: int | None) -> Instance:
        instance = self.instance
        if not self.validation:
            return instance
        random = np.random.default_rng(seed_sequence(seed, validation=True))
        if instance.malfunctions.chance and not any(effect.conditions == ALWAYS for effect in instance.effects):
            breakdowns = instance.malfunctions.draw(random, len(instance.trains), instance.step_limit)
            instance = replace(instance, breakdowns=breakdowns, origin=None)
        if instance.effects:
            effects = tuple(effect._replace(draws=None, used=0) for effect in instance.effects)
            instance = replace(instance, effects=effects, random_state=new_random_state(random), origin=None)
        return instance

    def for_validation(self) -> Source:
        return FixedSource(self.instance, validation=True)


class MixedSource(Source):
    """One of several sources, by the seed."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self.sources = sources
        self.bounds = Bounds(*map(max, zip(*(source.bounds for source in sources), strict=True)))

    def draw(self, seed: int | None) -> Instance:
        if seed is None:
            return self.sources[0].draw(None)
        own_seed, index = divmod(seed, len(self.sources))
        return self.sources[index].draw(own_seed)

    def for_validation(self) -> Source:
        return MixedSource([source.for_validation() for source in self.sources])

    def scored(self, penalties: Penalties) -> Source:
        return MixedSource([source.scored(penalties) for source in self.sources])


def open_source(scenario: Any, validation: bool = False, scoring: str | None = None) -> Source:
    """The source for a name, a path, a `Scenario`, `Timetables`, a drawn scenario, a RailEnv, or a list of these.

    With `validation` it draws other episodes than training and evaluation do: on other maps, or else with other
    malfunctions. `scoring` is a key of `SCORINGS`, or None for the scenario's own rewards.
    """
    penalties = None if scoring is None else pick(SCORINGS, scoring, "scoring")
    source = _open(scenario).for_validation() if validation else _open(scenario)
    return source if penalties is None else source.scored(penalties)


def _open(scenario: Any) -> Source:
    if isinstance(scenario, Source):
        return scenario
    if isinstance(scenario, Instance):
        return FixedSource(scenario)
    if isinstance(scenario, Scenario):
        if scenario.seed is None:
            return PoolSource(scenario)
        return FixedSource(exact_instance(scenario, int(scenario.seed)))
    if isinstance(scenario, Timetables):
        return TimetableSource([scenario], _open_map)
    if isinstance(scenario, list | tuple) and scenario:
        sources = [_open(part) for part in scenario]
        return sources[0] if len(sources) == 1 else MixedSource(sources)
    if isinstance(scenario, str | os.PathLike):
        return _open(_named_or_saved(os.fspath(scenario)))
    from flatgym.scenarios.io.railenv_source import RailEnv, RailEnvSource  # Flatland is slow to import

    if isinstance(scenario, RailEnv):
        return RailEnvSource(scenario)
    raise FlatgymError(f"scenario must be a name, a path, a Scenario or a RailEnv, not {scenario!r}")


def _open_map(railway: Any) -> Scenario | Instance:
    """The map of `Timetables`: the settings of generated maps, or the instance that it came with."""
    source = None if isinstance(railway, list | tuple | Timetables) else _open(railway)
    if source is None or isinstance(source, MixedSource | TimetableSource):
        raise FlatgymError(f"map must be one file, test, Scenario or RailEnv, not {railway!r:.80}")
    return source.scenario if isinstance(source, PoolSource) else source.draw(None)


def is_path(name: str) -> bool:
    """Whether a scenario's name stands for a file or folder that exists. A suite's name wins over a folder."""
    exists = os.path.isfile if name.split("/")[0] in SUITES else os.path.exists  # Path raises on a very long name
    return exists(name)


def _named_or_saved(name: str) -> Any:
    path = Path(name)
    if name.startswith(PREFIX):
        return Timetables(name.removeprefix(PREFIX))
    if name.split("/")[0] in SUITES and not is_path(name):
        return _named_scenarios(name)
    if not (path.suffix or is_path(name)):
        choices = ", ".join(f"{suite}/TEST" for suite in SUITES)
        raise FlatgymError(f"unknown scenario {name!r}; give a file's path or choose from {choices}")
    if is_suite(path):
        return [entry.scenario for entry in open_suite(path)]
    if path.suffix.lower() == ".toml":
        return TimetableSource(read_timetables(path), _open_map)
    return drawn_instance(path) if path.suffix.lower() == ".json" else SavedSource(path)


def _named_scenarios(name: str) -> list[Scenario]:
    """`suite/tests` gives those tests' settings, and `suite/tests/levels` their very instances."""
    suite_name, *numbers = name.split("/")
    suite = SUITES[suite_name]
    if not 1 <= len(numbers) <= 2:
        raise FlatgymError(f"scenario {name!r} must look like {suite_name}/4 or {suite_name}/4/1")
    tests = parse_span(numbers[0], f"the test in {name!r}", {test for test, _ in suite})
    if len(numbers) == 1:
        return [replace(suite[test, 0], seed=None) for test in tests]
    levels = parse_span(numbers[1], f"the level in {name!r}", {level for _, level in suite})
    return [suite[test, level] for test in tests for level in levels]
