"""The interface of all scenarios: a source draws an instance for each seed."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flatgym.core.errors import FlatgymError
from flatgym.scenarios.instance import Instance, Penalties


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
    has_own_episode = False  # whether an environment's first unseeded reset should `draw(None)`

    @abstractmethod
    def draw(self, seed: int | None) -> Instance:
        """The seed's instance. With None, the one that the source itself was saved or set up with."""

    def resume(self) -> Instance:
        """The source's own episode, from the step at which it stopped."""
        raise FlatgymError("the option 'resume' needs a scenario that is one save or one RailEnv")

    def is_under_way(self) -> bool:
        """Whether `draw(None)` goes on with an episode that the user has begun."""
        return False

    def for_validation(self) -> "Source":
        """A source of the same kind of episodes, which draws none of this one's if it can help it."""
        return self

    def scored(self, penalties: Penalties) -> "Source":
        """A source of the same episodes under these penalties."""
        return ScoredSource(self, penalties)


class ScoredSource(Source):
    def __init__(self, source: Source, penalties: Penalties) -> None:
        self.source, self.penalties = source, penalties
        self.bounds, self.has_own_episode = source.bounds, source.has_own_episode

    def draw(self, seed: int | None) -> Instance:
        return replace(self.source.draw(seed), penalties=self.penalties)

    def resume(self) -> Instance:
        return replace(self.source.resume(), penalties=self.penalties)

    def for_validation(self) -> Source:
        return ScoredSource(self.source.for_validation(), self.penalties)

    def scored(self, penalties: Penalties) -> Source:
        return ScoredSource(self.source, penalties)


def seed_sequence(seed: int | None, validation: bool) -> np.random.SeedSequence:
    """Validation has random numbers of its own, which no seed of training or evaluation leads to."""
    return np.random.SeedSequence(seed or 0, spawn_key=(1,) if validation else ())
