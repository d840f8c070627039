"""How trains break down: by a list drawn before the episode, or by effects that depend on what the trains do."""

from typing import Any, NamedTuple

import numpy as np

from flatgym.core.errors import require
from flatgym.core.jit import UNREACHABLE, record, records
from flatgym.rail.network import Cell

BREAKDOWN = record(time=np.int64, train=np.int64, duration=np.int64)
MAX_BREAKDOWNS = 10_000_000  # expected in an episode; all are drawn before it begins
FLATLAND_CACHED_DRAWS = 1_000_000  # Flatland draws this many trials once and cycles through them


class Malfunctions(NamedTuple):
    """Flatland's malfunction process: a rate for each train and step, and the range of repair times."""

    rate: float = 0.0
    min_duration: int = 0
    max_duration: int = 0

    @property
    def chance(self) -> float:
        return float(1 - np.exp(-self.rate)) if self.rate > 0 else 0.0

    def trials(self, num_trains: int, steps: int) -> int:
        """Flatland makes one trial for each train in each step."""
        trials = num_trains * steps
        expectation = f"low enough for at most {MAX_BREAKDOWNS:,} breakdowns in an episode"
        require(trials * self.chance <= MAX_BREAKDOWNS, "the malfunction rate", self.rate, expectation)
        return trials

    def draw(self, random: np.random.Generator, num_trains: int, step_limit: int) -> np.ndarray:
        """New breakdowns, distributed as Flatland's are."""
        trials = self.trials(num_trains, step_limit)
        hits = np.sort(random.choice(trials, random.binomial(trials, self.chance), replace=False))
        durations = random.integers(self.min_duration, self.max_duration + 1, len(hits)) + 1
        return _breakdowns_at(hits, durations, num_trains)


class Condition(NamedTuple):
    """When a train can break down. These are the kinds of Flatland's `malfunction_effects_generators`:

    always        in any state
    on_map        while it is on the map
    at_stop       while it is STOPPED on its start, its target or a platform of one of its stops
    in_stop_cell  while it is STOPPED in the cell of an intermediate stop, with any heading
    in_cells      while it is STOPPED in one of `cells`
    """

    kind: str
    start: int = 0  # it holds from this step, and no longer in step `end`
    end: int = UNREACHABLE
    cells: tuple[Cell, ...] = ()


ALWAYS, ON_MAP, AT_STOPS = ((Condition(kind),) for kind in ("always", "on_map", "at_stop"))


class MalfunctionEffect(NamedTuple):
    """One of Flatland's malfunction effects generators. In each step, each train that meets a condition has a trial."""

    process: Malfunctions
    conditions: tuple[Condition, ...] = ALWAYS
    earliest: int = 0  # the first step with trials
    most: int = UNREACHABLE  # malfunctions that it may still cause
    draws: np.ndarray | None = None  # Flatland's table of trials, which it draws at the first one
    used: int = 0  # of those draws

    @property
    def is_unconditional(self) -> bool:
        return self.conditions == ALWAYS and self.earliest <= 1 and self.most == UNREACHABLE


def new_random_state(random: np.random.Generator) -> Any:
    """A state of Flatland's kind of generator, for effects to draw from."""
    return np.random.RandomState(random.integers(2**32)).get_state()


def flatland_breakdowns(
    effect: MalfunctionEffect, random: np.random.RandomState, num_trains: int, step_limit: int, time: int = 0
) -> np.ndarray:
    """The breakdowns that an unconditional effect deals out after `time`, if nothing else draws from `random`."""
    process, hits = effect.process, np.zeros(0, np.int64)
    if process.chance > 0:
        draws = random.rand(FLATLAND_CACHED_DRAWS) if effect.draws is None else effect.draws
        cycle = np.sort((np.flatnonzero(draws < process.chance) - effect.used - 1) % len(draws))
        trials = process.trials(num_trains, max(step_limit - time, 1))
        hits = (np.arange(0, trials, len(draws))[:, None] + cycle).ravel()
        hits = hits[hits < trials]
    durations = random.randint(process.min_duration, process.max_duration + 1, len(hits)) + 1
    return _breakdowns_at(hits + time * num_trains, durations, num_trains)


def _breakdowns_at(trials: np.ndarray, durations: np.ndarray, num_trains: int) -> np.ndarray:
    """The breakdowns of the trials that hit."""
    return records(BREAKDOWN, len(trials), time=trials // num_trains + 1, train=trials % num_trains, duration=durations)
