"""What `scenario=` accepts, behind one interface: a source draws an instance for each seed."""

import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from flatgym.errors import FlatgymError, pick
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
        self.bounds = Bounds(*instance.network.grid.shape, len(instance.trains))

    def draw(self, seed: int | None) -> Instance:
        return self.instance


class RailEnvSource(Source):
    """A user's RailEnv, reset for each episode."""

    def __init__(self, env: Any) -> None:
        self.env = env
        self.bounds = Bounds(*self.draw(None).network.grid.shape, env.get_num_agents())

    def draw(self, seed: int | None) -> Instance:
        from flatgym.scenarios.railenv import read_rail_env, reset_rail_env

        if seed is not None or self.env.rail is None or self.env._elapsed_steps:
            reset_rail_env(self.env, (self.env.random_seed or 0) if seed is None else seed)
        return read_rail_env(self.env)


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
        return open_source(_named_scenarios(os.fspath(scenario)), validation)
    from flatland.envs.rail_env import RailEnv

    if isinstance(scenario, RailEnv):
        return RailEnvSource(scenario)
    raise FlatgymError(f"scenario must be a name, a path, a Scenario or a RailEnv, not {scenario!r}")


def _named_scenarios(name: str) -> list[Scenario]:
    """`suite/tests` gives those tests' settings, and `suite/tests/levels` their very instances."""
    suite_name, *numbers = name.split("/")
    suite = pick(SUITES, suite_name, "suite")
    if not 1 <= len(numbers) <= 2:
        raise FlatgymError(f"scenario {name!r} must look like {suite_name}/4 or {suite_name}/4/1")
    tests = parse_span(numbers[0], f"the test in {name!r}", {test for test, _ in suite})
    if len(numbers) == 1:
        return [replace(suite[test, 0], seed=None) for test in tests]
    levels = parse_span(numbers[1], f"the level in {name!r}", {level for _, level in suite})
    return [suite[test, level] for test in tests for level in levels]
