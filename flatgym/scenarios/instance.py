"""One episode's givens, as plain records: the map, the trains, their timetable and the breakdowns to come."""

from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from flatgym.core.errors import require
from flatgym.core.jit import UNREACHABLE, record, records
from flatgym.rail.network import Network, Place

BREAKDOWN = record(time=np.int64, train=np.int64, duration=np.int64)
MAX_BREAKDOWNS = 10_000_000  # expected in an episode; all are drawn before it begins


class Stop(NamedTuple):
    """An intermediate stop, served by halting at any one of its platforms."""

    platforms: tuple[int, ...]  # nodes
    earliest_departure: int
    latest_arrival: int


class Train(NamedTuple):
    start: Place  # not a node, as Flatland's generator can face a train where its cell has no track
    targets: tuple[int, ...]  # nodes
    speed: Fraction  # its top speed, in cells a step
    earliest_departure: int = 0
    latest_arrival: int = UNREACHABLE
    stops: tuple[Stop, ...] = ()
    start_speed: Fraction | None = None  # where it is not the top speed


class Malfunctions(NamedTuple):
    """Flatland's malfunction process: a rate for each train and step, and the range of repair times."""

    rate: float = 0.0
    min_duration: int = 0
    max_duration: int = 0

    @property
    def chance(self) -> float:
        return float(1 - np.exp(-self.rate)) if self.rate > 0 else 0.0

    def trials(self, num_trains: int, step_limit: int) -> int:
        """Flatland makes one trial for each train in each step."""
        trials = num_trains * step_limit
        expectation = f"low enough for at most {MAX_BREAKDOWNS:,} breakdowns in an episode"
        require(trials * self.chance <= MAX_BREAKDOWNS, "the malfunction rate", self.rate, expectation)
        return trials

    def draw(self, random: np.random.Generator, num_trains: int, step_limit: int) -> np.ndarray:
        """New breakdowns, distributed as Flatland's are."""
        trials = self.trials(num_trains, step_limit)
        hits = np.sort(random.choice(trials, random.binomial(trials, self.chance), replace=False))
        durations = random.integers(self.min_duration, self.max_duration + 1, len(hits)) + 1
        return breakdowns_at(hits, durations, num_trains)


def breakdowns_at(trials: np.ndarray, durations: np.ndarray, num_trains: int) -> np.ndarray:
    """The breakdowns of the trials that hit."""
    return records(BREAKDOWN, len(trials), time=trials // num_trains + 1, train=trials % num_trains, duration=durations)


class Penalties(NamedTuple):
    """The settings of Flatland's `DefaultRewards`, under its names."""

    cancellation_factor: float = 1.0
    cancellation_time_buffer: float = 0.0
    target_not_reached_minimum_penalty: float = 0.0
    intermediate_not_served_penalty: float = 1.0
    intermediate_late_arrival_penalty_factor: float = 0.2
    intermediate_early_departure_penalty_factor: float = 0.5
    collision_factor: float = 0.0


@dataclass(frozen=True, eq=False)
class Instance:
    """Only engines read `breakdowns`. Policies get a `World`, which does not hold them."""

    network: Network
    trains: tuple[Train, ...]
    step_limit: int
    malfunctions: Malfunctions = field(default_factory=Malfunctions)
    breakdowns: np.ndarray = field(default_factory=lambda: records(BREAKDOWN, 0))  # by time
    penalties: Penalties = field(default_factory=Penalties)
    origin: Callable[[], Any] | None = None  # gives the reset RailEnv that it was read from, if it still can
    unsupported: str | None = None  # what the compiled engine cannot reproduce, if anything
