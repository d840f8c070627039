"""Flatland's `.pkl` and `.mpk` saves, of every version, as a source of instances."""

import copy
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flatgym.core.errors import FlatgymError, say_once
from flatgym.core.jit import UNREACHABLE
from flatgym.core.textfiles import read_bytes
from flatgym.rail.network import Network
from flatgym.scenarios.base import Bounds, Source, seed_sequence
from flatgym.scenarios.config import MAX_SIDE, MAX_STEPS, MAX_TRAINS
from flatgym.scenarios.instance import DONE, Instance, Train, TrainState
from flatgym.scenarios.io.saved_effects import SavedEffect, flatland_ignores_malfunctions, read_effects
from flatgym.scenarios.io.saved_trains import has_moved, read_cell, read_state, read_train
from flatgym.scenarios.io.saved_values import items, number, random_state, whole
from flatgym.scenarios.io.unpacking import from_numpy, unpack
from flatgym.scenarios.malfunctions import MalfunctionEffect, Malfunctions
from flatgym.scenarios.support import find_obstacle, is_consistent

MAX_SAVE_BYTES = 2**30

_GRID_KEY = re.compile(rb"(\x04|\x04\0\0\0|\xa4)grid")  # as pickle and MessagePack write it, after its length
_HEADER_BYTES = 32  # Flatland saves the grid first


class SavedSource(Source):
    """With None, the episode as it was saved. With a seed, the same map and timetable with new malfunctions.

    A save from mid-episode is played from its start, unless it is resumed.
    """

    has_own_episode = True

    def __init__(self, path: Path) -> None:
        self.path, self.validation = path, False
        self._notices: list[str] = []
        content = read_bytes(path, MAX_SAVE_BYTES)
        with _naming(path):
            self._read(unpack(content))
        if self._notices:
            say_once(f"{path}: {'; '.join(self._notices)}")
        self.bounds = Bounds.of(self._start)

    def draw(self, seed: int | None) -> Instance:
        is_own = seed is None and not self.validation
        if self._has_begun:
            say_once(
                f"{self.path}: it was saved during or after an episode, which is played from its start."
                " To go on with it, reset with options={'resume': True}"
            )
        elif is_own:
            return self._with_own_malfunctions(self._saved if isinstance(self._saved, Instance) else self._start)
        state = next((saved.first_state for saved in self._effects if saved.first_state), self._random_state)
        if not is_own or state is None:
            state = np.random.RandomState(np.random.MT19937(seed_sequence(seed, self.validation))).get_state()
        return self._start.with_effects([saved.effect._replace(draws=None, used=0) for saved in self._effects], state)

    def resume(self) -> Instance:
        if not self._has_begun:
            return self.draw(None)
        if isinstance(self._saved, str):
            raise FlatgymError(f"{self._saved}, so it cannot be resumed")
        return self._with_own_malfunctions(self._saved)

    def for_validation(self) -> Source:
        if not any(saved.effect.process.chance for saved in self._effects):
            say_once(f"{self.path}: it has no malfunctions, so validation can only play its one episode")
        other = copy.copy(self)
        other.validation = True
        return other

    def _with_own_malfunctions(self, instance: Instance) -> Instance:
        state = self._random_state or np.random.RandomState(np.random.MT19937(0)).get_state()
        return instance.with_effects([saved.effect for saved in self._effects], state)

    def _read(self, save: Any) -> None:
        key, saved_trains = _saved_trains(save)
        network, trains = _read_network(save), []
        for index, saved in enumerate(saved_trains):
            try:
                trains.append(read_train(network, saved, is_static=key == "agents_static"))
            except FlatgymError as error:
                raise FlatgymError(f"train {index}: {error}") from None

        limit = self._step_limit(save, network, trains)
        has_timetable = any(train.latest_arrival != UNREACHABLE for train in trains)
        if not has_timetable:
            self._notices.append("it has no timetable, so its trains are due at the step limit")
            trains = [train._replace(latest_arrival=limit) for train in trains]
        self._random_state = random_state(save.get("np_random_state"))
        self._effects = self._read_effects(save, is_flatland_2=not has_timetable and self._random_state is None)
        for saved in self._effects:
            saved.effect.process.trials(len(trains), limit)  # refuses an absurd rate now, under the file's name

        instance = Instance(network, tuple(trains), limit)
        self._has_begun = bool(save.get("elapsed_steps") or save.get("episode") or any(map(has_moved, saved_trains)))
        self._saved: Instance | str  # the episode where it stopped, or why it cannot go on
        try:
            with _naming(self.path):
                self._saved = _where_it_stopped(instance, save, saved_trains)
        except FlatgymError as error:
            self._saved = str(error)
        if self._has_begun:
            instance = replace(instance, trains=tuple(train._replace(start_speed=None) for train in trains))
        self._start = replace(instance, unsupported=find_obstacle(instance))

    def _step_limit(self, save: dict, network: Network, trains: list[Train]) -> int:
        if limit := math.ceil(number(save.get("max_episode_steps") or 0, "the step limit", 0, MAX_STEPS)):
            return limit
        due = [math.ceil(train.latest_arrival) for train in trains if train.latest_arrival < UNREACHABLE]
        limit = min(max([8 * (sum(network.grid.shape) + 20), *due]), MAX_STEPS)  # the first is Flatland 2's rule
        self._notices.append(f"it has no step limit, so the limit is {limit}")
        return limit

    def _read_effects(self, save: dict, is_flatland_2: bool) -> list[SavedEffect]:
        none = [SavedEffect(MalfunctionEffect(Malfunctions()))]
        if flatland_ignores_malfunctions(save, is_flatland_2):
            if items(save["malfunction"], "malfunction", 3)[0] != 0:
                self._notices.append("flatland-rl ignores its malfunction settings, so it has no malfunctions")
            return none
        first, *others = read_effects(save) or none
        process = first.effect.process
        if is_flatland_2 and process.rate > 1:
            self._notices.append(f"its malfunction rate of {process.rate:g} is read as steps between malfunctions")
            first = first._replace(effect=first.effect._replace(process=process._replace(rate=1 / process.rate)))
        return [first, *others]


def why_no_save(path: Path) -> str | None:
    """Why a file is something other than a scenario. None if it is a save, even a damaged one."""
    try:
        content = read_bytes(path, MAX_SAVE_BYTES)
    except FlatgymError:
        return None  # opening it says what is wrong
    begins_as_save = _GRID_KEY.search(content[:_HEADER_BYTES]) is not None
    if begins_as_save and b"flatland.envs.agent_utils" in content:  # spares unpacking every save twice
        return None
    try:
        save = unpack(content)
    except FlatgymError as error:
        return None if begins_as_save else str(error)
    return _what_it_lacks(save)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except FlatgymError as error:
        raise FlatgymError(f"{path}: {error}") from None
    except (TypeError, ValueError, LookupError, AttributeError, ArithmeticError):  # a part of the wrong shape
        raise FlatgymError(f"{path}: the file is damaged: its parts are not laid out as Flatland's are") from None


def _saved_trains(save: Any) -> tuple[str, Any]:
    if reason := _what_it_lacks(save):
        raise FlatgymError(reason)
    key = "agents_static" if save.get("agents_static") else "agents"
    return key, items(save[key], "its trains", MAX_TRAINS)


def _what_it_lacks(save: Any) -> str | None:
    if not isinstance(save, dict) or "grid" not in save:
        return "not a Flatland save: it holds no grid"
    return None if save.get("agents_static") or save.get("agents") else "the save holds no trains"


def _where_it_stopped(instance: Instance, save: dict, saved_trains: Any) -> Instance:
    """As flatland-rl loads it. A save holds no rewards, so they have forgotten the stops served so far."""
    time = whole(save.get("elapsed_steps") or 0, "the elapsed steps")
    states = tuple(read_state(instance.network, saved) for saved in saved_trains)
    if time >= instance.step_limit or all(state.state == DONE for state in states):
        raise FlatgymError("its episode is over")
    if not all(map(is_consistent, states)):
        raise FlatgymError("a train's state and place do not agree")
    instance = replace(instance, time=time, states=states if any(state != TrainState() for state in states) else ())
    return replace(instance, unsupported=find_obstacle(instance))


def _read_network(save: dict) -> Network:
    rows = [items(row, "the map's columns", MAX_SIDE) for row in items(save["grid"], "the map's rows", MAX_SIDE)]
    cells = [[cell if type(cell) is int else whole(from_numpy(cell), "a cell") for cell in row] for row in rows]
    grid = np.array(cells, np.int64)
    if grid.ndim != 2 or not grid.any() or grid.min() < 0 or grid.max() >= 2**16:
        raise FlatgymError("its grid is not a map of Flatland's cells")
    network = Network(grid)
    bridges = items(save.get("level_free_positions") or (), "level-free crossings", grid.size)
    return Network(grid, [read_cell(network, cell) for cell in bridges]) if bridges else network
