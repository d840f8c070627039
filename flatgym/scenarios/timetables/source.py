"""Draws an instance of `Timetables` for each seed."""

import copy
import hashlib
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from flatgym.core.errors import FlatgymError
from flatgym.scenarios.base import Bounds, Source
from flatgym.scenarios.config import MAX_STEPS, Scenario
from flatgym.scenarios.generation import exact_speed
from flatgym.scenarios.instance import Instance, Penalties, Stop, Train
from flatgym.scenarios.io.drawing_tool import Drawing, read_drawing_tool
from flatgym.scenarios.malfunctions import Malfunctions
from flatgym.scenarios.maps import MapSettings, city_map
from flatgym.scenarios.support import find_obstacle
from flatgym.scenarios.timetables.railway import Line, Railway, stations_served
from flatgym.scenarios.timetables.settings import SPLITS, Timetables, span

_HELD_OUT_MAPS = 8  # generated for validation, and as many for evaluation


class TimetableSource(Source):
    """The `kinds` share one map and one split, and take turns by the seed.

    `open_map` gives the settings of generated maps, or else the instance that a map came with.
    """

    def __init__(self, kinds: Sequence[Timetables], open_map: Callable[[Any], Scenario | Instance]) -> None:
        self.kinds, self._split, given = kinds, kinds[0].split, kinds[0].map
        is_path = isinstance(given, str | os.PathLike)
        is_drawing = is_path and Path(given).suffix.lower() == ".json"
        opened = read_drawing_tool(Path(given)) if is_drawing else open_map(given)
        self._map: Scenario | Railway | None = None
        self._own: Instance | None = None  # the trains that came with the map
        try:
            self._take(opened)
        except FlatgymError as error:
            raise FlatgymError(f"{given}: {error}" if is_path else str(error)) from None

    def draw(self, seed: int | None) -> Instance:
        random = np.random.default_rng(np.random.SeedSequence(seed or 0, spawn_key=(SPLITS.index(self._split),)))
        kind = self.kinds[(seed or 0) % len(self.kinds)]
        if kind.own_timetable:
            assert self._own is not None
            network, trains, limit = self._own.network, self._own.trains, self._own.step_limit
        else:
            railway = self._railway(random)
            railway.network.forget_journeys()  # or a long training run would collect every line's distances
            network, trains = railway.network, _draw_trains(kind, railway, random)
            limit = min(2 * max(train.latest_arrival for train in trains), MAX_STEPS)
        process = _process(kind.malfunction_interval, kind.malfunction_duration, random)
        breakdowns = process.draw(random, len(trains), limit)
        instance = Instance(network, trains, limit, process, breakdowns, self._penalties)
        if kind.own_timetable or not network.is_regular:  # drawn trains are never an obstacle
            instance = replace(instance, unsupported=find_obstacle(instance))
        return instance.with_delays(_process(kind.delay_interval, kind.delay_duration, random), random)

    def for_validation(self) -> "TimetableSource":
        return self._with(_split="validation")

    def for_evaluation(self) -> "TimetableSource":
        return self._with(_split="evaluation")

    def scored(self, penalties: Penalties) -> "TimetableSource":
        return self._with(_penalties=penalties)

    def fingerprint(self) -> str:
        """Equal for two sources that draw the same episodes, wherever their files lie."""
        parts: list[Any] = [[replace(kind, map=None) for kind in self.kinds], self._split, self._penalties]
        parts.append(self._map.stations if isinstance(self._map, Railway) else self._map)
        if self._own is not None:
            parts += [self._own.trains, self._own.step_limit]
        if isinstance(holder := self._own or self._map, Instance | Railway):
            parts += [holder.network.grid.tolist(), sorted(holder.network.level_free)]
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def _take(self, opened: Drawing | Scenario | Instance) -> None:
        if isinstance(opened, Scenario):
            self._map, size = opened, (opened.height, opened.width)
        else:
            self._own = opened.instance if isinstance(opened, Drawing) else opened
            size = len(opened.network.grid), len(opened.network.grid[0])
            if not all(kind.own_timetable for kind in self.kinds):
                stations = opened.stations if isinstance(opened, Drawing) else []
                self._map = Railway(opened.network, stations or (stations_served(self._own) if self._own else []))
                self._map.draw_line(np.random.default_rng(0), 0, 0)  # refuses a map without any line now
        if self._own is None and any(kind.own_timetable for kind in self.kinds):
            raise FlatgymError("own_timetable needs a map that comes with trains")
        own = len(self._own.trains) if self._own else 0
        self.bounds = Bounds(*size, max(own if kind.own_timetable else span(kind.trains)[1] for kind in self.kinds))
        self._penalties = self._own.penalties if self._own else Penalties()

    def _railway(self, random: np.random.Generator) -> Railway:
        if isinstance(self._map, Railway):
            return self._map
        assert self._map is not None
        maps = self._map.maps if self._split == "training" else min(self._map.maps, _HELD_OUT_MAPS)
        settings = MapSettings.of(self._map)
        name = repr((tuple(settings), self._split, int(random.integers(maps))))
        cities = city_map(settings, int.from_bytes(hashlib.sha256(name.encode()).digest()[:8]))
        return Railway(cities.network, cities.stations)

    def _with(self, **changes: Any) -> "TimetableSource":
        other = copy.copy(self)
        vars(other).update(changes)
        return other


def _draw_trains(kind: Timetables, railway: Railway, random: np.random.Generator) -> tuple[Train, ...]:
    def whole(value: Any) -> int:
        low, high = span(value)
        return int(random.integers(low, high, endpoint=True))

    count, period, slack = whole(kind.trains), whole(kind.period), random.uniform(*span(kind.slack))
    lines, trains = min(whole(kind.lines), count), []
    for index in range(lines):
        line = railway.draw_line(random, *span(kind.stops))
        speed = exact_speed(kind.speeds[random.integers(len(kind.speeds))])
        first = _first_train(railway, line, speed, slack, whole(kind.dwell))
        offset = whole((0, max(period - 1, 0)))
        trains += [_later(first, offset + run * period) for run in range(len(range(index, count, lines)))]
    return tuple(trains)


def _first_train(railway: Railway, line: Line, speed: Fraction, slack: float, dwell: int) -> Train:
    """The line's train that leaves in step 0."""
    leaves, covered, stops = 2, 0, []  # Flatland takes two steps to put it on the map
    for call in (*line.stops, line.target):
        due = leaves + math.ceil(slack * (call.cells - covered) / float(speed))
        leaves, covered = due + dwell, call.cells
        stops.append(Stop(call.platforms, leaves, due))
    return Train(railway.network.place(line.start), line.target.platforms, speed, 0, due, tuple(stops[:-1]))


def _later(train: Train, steps: int) -> Train:
    stops = tuple(Stop(platforms, leaves + steps, due + steps) for platforms, leaves, due in train.stops)
    return Train(train.start, train.targets, train.speed, steps, train.latest_arrival + steps, stops)


def _process(intervals: Any, duration: Any, random: np.random.Generator) -> Malfunctions:
    interval = random.uniform(*span(intervals))
    return Malfunctions(1 / interval if interval else 0.0, *span(duration))
