"""What `scenario=` accepts, behind one interface: a source draws an instance for each seed."""

import copy
import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flatgym.core.errors import FlatgymError
from flatgym.scenarios.config import Scenario
from flatgym.scenarios.generation import exact_instance, fresh_instance
from flatgym.scenarios.instance import Instance
from flatgym.scenarios.maps import MapSettings
from flatgym.scenarios.spans import parse_span
from flatgym.scenarios.suites import SUITES

VALIDATION_MAPS = 8


class Bounds(NamedTuple):
    """No instance of a source is larger. Spaces are sized by this."""

    height: int
    width: int
    trains: int

    @classmethod
    def of(cls, instance: Instance) -> "Bounds":
        height, width = instance.network.grid.shape
        return cls(height, width, len(instance.trains))


class Source(ABC):
    bounds: Bounds

    @abstractmethod
    def draw(self, seed: int | None) -> Instance:
        """The seed's instance. With None, the one that the source itself was saved or set up with."""


class PoolSource(Source):
    """New trains, timetables and malfunctions on a pool of generated maps, none of which is a suite's."""

    def __init__(self, scenario: Scenario, validation: bool) -> None:
        self.scenario, self.validation = scenario, validation
        self.bounds = Bounds(scenario.height, scenario.width, scenario.trains)

    def draw(self, seed: int | None) -> Instance:
        random = np.random.default_rng(seed or 0)
        index = int(random.integers(self.scenario.maps))
        if self.validation:
            index = (seed or 0) % VALIDATION_MAPS
        name = repr((tuple(MapSettings.of(self.scenario)), self.validation, index))
        return fresh_instance(self.scenario, int.from_bytes(hashlib.sha256(name.encode()).digest()[:8]), random)


class FixedSource(Source):
    """The same instance for every seed."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.bounds = Bounds.of(instance)

    def draw(self, seed: int | None) -> Instance:
        return self.instance


class RailEnvSource(Source):
    """A user's RailEnv, reset for each seed. With None, the episode that it stood ready for, or else its own seed's."""

    def __init__(self, env: Any) -> None:
        from flatgym.scenarios.io.railenv import read_rail_env  # Flatland is slow to import

        self.env, self._own_seed = env, env.random_seed or 0
        self._ready_for: int | None = None
        self._ready_agents = None if env._max_episode_steps is None else env.agents  # a reset makes new ones
        if not self._ready(None).agents:
            raise FlatgymError("the RailEnv has no trains")
        self._given = read_rail_env(env)
        self.bounds = Bounds.of(self._given)

    def draw(self, seed: int | None) -> Instance:
        from flatgym.scenarios.io.railenv import read_rail_env

        if seed is None and not self._given.unsupported:
            return replace(self._given, origin=self._as_given)
        return replace(read_rail_env(self._ready(seed, afresh=seed is not None)), origin=partial(self._ready, seed))

    def __deepcopy__(self, memo: dict) -> "RailEnvSource":
        from flatgym.scenarios.io.railenv import copy_rail_env

        other = copy.copy(self)
        other.env = copy_rail_env(self.env, memo)
        other._ready_agents = other.env.agents if self._ready_agents is self.env.agents else None
        return other

    def _as_given(self) -> Any:
        """No seed need lead back to the given episode. Once the RailEnv has moved on, a new one must play it."""
        return self.env if self._is_ready(None) else None

    def _is_ready(self, seed: int | None) -> bool:
        return seed == self._ready_for and self.env.agents is self._ready_agents and not self.env._elapsed_steps

    def _ready(self, seed: int | None, afresh: bool = False) -> Any:
        from flatgym.scenarios.io.railenv import reset_rail_env

        if afresh or not self._is_ready(seed):
            reset_rail_env(self.env, int(self._own_seed if seed is None else seed))
            self._ready_for, self._ready_agents = seed, self.env.agents
        return self.env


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


def open_source(scenario: Any, validation: bool = False) -> Source:
    """The source for a name, a path, a `Scenario`, a drawn scenario, a RailEnv, or a list of these.

    With `validation`, generated maps come from a second pool, which training never sees.
    """
    if isinstance(scenario, Source):
        return scenario
    if isinstance(scenario, Instance):
        return FixedSource(scenario)
    if isinstance(scenario, Scenario):
        if scenario.seed is None:
            return PoolSource(scenario, validation)
        return FixedSource(exact_instance(scenario, int(scenario.seed)))
    if isinstance(scenario, list | tuple) and scenario:
        sources = [open_source(part, validation) for part in scenario]
        return sources[0] if len(sources) == 1 else MixedSource(sources)
    if isinstance(scenario, str | os.PathLike):
        return open_source(_named_or_saved(os.fspath(scenario)), validation)
    from flatland.envs.rail_env import RailEnv  # slow to import

    if isinstance(scenario, RailEnv):
        return RailEnvSource(scenario)
    raise FlatgymError(f"scenario must be a name, a path, a Scenario or a RailEnv, not {scenario!r}")


def is_path(name: str) -> bool:
    """Whether a scenario's name stands for a file or folder that exists. A suite's name wins over a folder."""
    exists = os.path.isfile if name.split("/")[0] in SUITES else os.path.exists  # Path raises on a very long name
    return exists(name)


def _named_or_saved(name: str) -> Any:
    path = Path(name)
    if name.split("/")[0] in SUITES and not is_path(name):
        return _named_scenarios(name)
    if not (path.suffix or is_path(name)):
        choices = ", ".join(f"{suite}/TEST" for suite in SUITES)
        raise FlatgymError(f"unknown scenario {name!r}; give a file's path or choose from {choices}")
    # These two build on this module.
    from flatgym.scenarios.catalog import is_suite, open_suite
    from flatgym.scenarios.io.saves import SavedSource

    return [entry.scenario for entry in open_suite(path)] if is_suite(path) else SavedSource(path)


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
