"""One episode as plain records: the map, the trains, their timetable and the malfunctions to come."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, records
from flatgym.rail.network import Network, Place
from flatgym.scenarios.malfunctions import (
    ALWAYS,
    AT_STOPS,
    BREAKDOWN,
    MalfunctionEffect,
    Malfunctions,
    flatland_breakdowns,
    new_random_state,
)

WAITING, READY_TO_DEPART, MALFUNCTION_OFF_MAP, MOVING, STOPPED, MALFUNCTION, DONE = range(7)  # Flatland's states


class Stop(NamedTuple):
    """An intermediate stop, served by halting at any one of its platforms."""

    platforms: tuple[int, ...]  # nodes
    earliest_departure: int
    latest_arrival: int


class Train(NamedTuple):
    """Times are whole steps. Flatland also plays fractions of a step, which makes an instance `unsupported`."""

    start: Place  # not a node, as Flatland's generator can face a train where its cell has no track
    targets: tuple[int, ...]  # nodes
    speed: Fraction  # its top speed, in cells a step
    earliest_departure: int = 0
    latest_arrival: int = UNREACHABLE
    stops: tuple[Stop, ...] = ()
    start_speed: Fraction | None = None  # where it is not the top speed


def read_time(value: Any, default: int) -> Any:
    """A time of Flatland's as an int, unless it lies between two steps."""
    time = default if value is None else min(value, UNREACHABLE)
    return float(time) if time % 1 else int(time)


class Visits(NamedTuple):
    """What Flatland's rewards remember of one train at one platform."""

    arrivals: tuple[int, ...] = ()
    departures: tuple[int, ...] = ()
    halted: bool = False


class TrainState(NamedTuple):
    """A train in an episode that is under way. Its speed is the train's `start_speed`."""

    state: int = WAITING
    node: int = NONE
    progress: Fraction = Fraction(0)  # through its cell
    repair: int = 0  # steps until it works again
    breakdowns: int = 0  # so far
    arrival: int = NONE
    visits: Mapping[int, Visits] = {}  # by node


class Penalties(NamedTuple):
    """The settings of Flatland's `DefaultRewards`, under its names."""

    cancellation_factor: float = 1.0
    cancellation_time_buffer: float = 0.0
    target_not_reached_minimum_penalty: float = 0.0
    intermediate_not_served_penalty: float = 1.0
    intermediate_late_arrival_penalty_factor: float = 0.2
    intermediate_early_departure_penalty_factor: float = 0.5
    collision_factor: float = 0.0


SCORINGS = {"default": Penalties(), "ecml2026": Penalties(5.0, 0.0, 100.0, 50.0, 0.5, 0.5, 250.0)}


@dataclass(frozen=True, eq=False)
class Instance:
    """Only engines read `breakdowns`, `effects` and `random_state`. Policies get a `World`, which holds none."""

    network: Network
    trains: tuple[Train, ...]
    step_limit: int
    malfunctions: Malfunctions = field(default_factory=Malfunctions)  # the process of the ordinary breakdowns
    breakdowns: np.ndarray = field(default_factory=lambda: records(BREAKDOWN, 0))  # by time
    penalties: Penalties = field(default_factory=Penalties)
    origin: Callable[[], Any] | None = None  # gives the RailEnv that it was read from, if it still can
    unsupported: str | None = None  # what the compiled engine cannot reproduce, if anything
    effects: tuple[MalfunctionEffect, ...] = ()  # in each step they act in this order, and then `breakdowns`
    random_state: tuple | None = None  # of the `RandomState` from which the effects draw
    time: int = 0  # steps already played
    states: tuple[TrainState, ...] = ()  # empty if every train still waits for its first step
    acceleration: Fraction = Fraction(1)  # the speed that a train gains in a step
    braking: Fraction = Fraction(1)  # and that it loses
    custom_rewards: str | None = None  # the name of a rewards class that `penalties` does not describe
    origin_id: int = 0  # tells one RailEnv of the user's from another, so that each gets its own notices

    @property
    def scoring_name(self) -> str:
        """A key of `SCORINGS`, or else a description that differs where the scoring does."""
        names = {penalties: name for name, penalties in SCORINGS.items()}
        if self.custom_rewards is None and self.penalties in names:
            return names[self.penalties]
        default = Penalties()._asdict()
        changed = [f"{name}={value:g}" for name, value in self.penalties._asdict().items() if value != default[name]]
        return f"{self.custom_rewards or 'DefaultRewards'}({', '.join(changed)})"

    @property
    def delays(self) -> Malfunctions:
        """The process of the delays at stops. Its rate is 0 if there are none."""
        return next((effect.process for effect in self.effects if effect.conditions == AT_STOPS), Malfunctions())

    def with_delays(self, delays: Malfunctions, random: np.random.Generator) -> "Instance":
        """The same episode with new delays at stops, in place of any effects that it had."""
        if delays.chance == 0:
            return replace(self, effects=(), random_state=None)
        return replace(self, effects=(MalfunctionEffect(delays, AT_STOPS),), random_state=new_random_state(random))

    def with_effects(self, effects: Sequence[MalfunctionEffect], random_state: Any) -> "Instance":
        """The same episode with just the malfunctions that Flatland deals out for these effects and this state."""
        process = next((effect.process for effect in effects if effect.conditions == ALWAYS), Malfunctions())
        if len(effects) == 1 and effects[0].is_unconditional:  # nothing that the trains do can change its draws
            random = np.random.RandomState(0)
            random.set_state(random_state)
            breakdowns = flatland_breakdowns(effects[0], random, len(self.trains), self.step_limit, self.time)
            return replace(self, malfunctions=process, breakdowns=breakdowns, effects=(), random_state=None)
        none = records(BREAKDOWN, 0)
        return replace(self, malfunctions=process, breakdowns=none, effects=tuple(effects), random_state=random_state)
