"""Flatland's `.pkl` and `.mpk` saves, of every version, as a source of instances."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from flatgym.core.errors import FlatgymError, say_once
from flatgym.core.jit import UNREACHABLE
from flatgym.core.textfiles import read_bytes
from flatgym.rail.network import Network
from flatgym.scenarios.config import MAX_SIDE, MAX_STEPS, MAX_TRAINS
from flatgym.scenarios.generation import flatland_breakdowns
from flatgym.scenarios.instance import Instance, Malfunctions, Train
from flatgym.scenarios.io.saved_effects import Effect, PlainEffect, read_effects
from flatgym.scenarios.io.saved_trains import has_moved, read_cell, read_train
from flatgym.scenarios.io.saved_values import items, random_state, whole
from flatgym.scenarios.io.unpacking import from_numpy, unpack
from flatgym.scenarios.sources import Bounds, Source

MAX_SAVE_BYTES = 2**30


class SavedSource(Source):
    """With None, the episode as it was saved. With a seed, the same map and timetable with new malfunctions."""

    def __init__(self, path: Path) -> None:
        content = read_bytes(path, MAX_SAVE_BYTES)
        self._notices: list[str] = []
        try:
            self._read(unpack(content))
        except FlatgymError as error:
            raise FlatgymError(f"{path}: {error}") from None
        except (TypeError, ValueError, LookupError, AttributeError, ArithmeticError):  # a part of the wrong shape
            raise FlatgymError(f"{path}: the file is damaged: its parts are not laid out as Flatland's are") from None
        if self._notices:
            say_once(f"{path}: {'; '.join(self._notices)}")
        self.bounds = Bounds.of(self._givens)

    def draw(self, seed: int | None) -> Instance:
        givens, effects, state = self._givens, self._effects, self._random_state
        if seed is not None or state is None:
            effects, state = _unused(effects), np.random.RandomState(np.random.MT19937(seed or 0)).get_state()
        if len(effects) > 1 or not isinstance(effect := effects[0], PlainEffect):
            origin = partial(_rail_env, givens, effects, state)
            return replace(givens, origin=origin, unsupported="conditional or combined malfunction generators")
        random = np.random.RandomState()
        random.set_state(state)
        size = len(givens.trains), givens.step_limit
        return replace(givens, breakdowns=flatland_breakdowns(effect.process, random, *size, effect.draws, effect.used))

    def _read(self, save: Any) -> None:
        if not isinstance(save, dict) or "grid" not in save:
            raise FlatgymError("not a Flatland save: it holds no grid")
        key = "agents_static" if save.get("agents_static") else "agents"
        saved_trains = items(save.get(key, ()), "its trains", MAX_TRAINS)
        if not saved_trains:
            raise FlatgymError("the save holds no trains")
        network = _read_network(save)
        trains = []
        for index, saved in enumerate(saved_trains):
            try:
                trains.append(read_train(network, saved, is_static=key == "agents_static"))
            except FlatgymError as error:
                raise FlatgymError(f"train {index}: {error}") from None

        self._effects = read_effects(save) or [PlainEffect(Malfunctions())]
        self._random_state = random_state(save.get("np_random_state"))
        limit = self._step_limit(save, network, trains)
        if all(train.latest_arrival == UNREACHABLE for train in trains):
            trains = self._without_timetable(trains, limit)
        if save.get("elapsed_steps") or save.get("episode") or any(map(has_moved, saved_trains)):
            trains = self._from_the_start(trains)
        for effect in self._effects:
            effect.process.trials(len(trains), limit)  # refuses an absurd rate now, under the file's name
        unsupported = None if network.is_regular else "cells with more than two exits"
        self._givens = Instance(network, tuple(trains), limit, self._effects[0].process, unsupported=unsupported)

    def _step_limit(self, save: dict, network: Network, trains: list[Train]) -> int:
        if limit := whole(save.get("max_episode_steps") or 0, "the step limit", 0, MAX_STEPS):
            return limit
        limit = 8 * (sum(network.grid.shape) + 20)  # Flatland 2's rule
        limit = min(
            max([limit, *(train.latest_arrival for train in trains if train.latest_arrival < UNREACHABLE)]), MAX_STEPS
        )
        self._notices.append(f"it has no step limit, so the limit is {limit}")
        return limit

    def _without_timetable(self, trains: list[Train], limit: int) -> list[Train]:
        self._notices.append("it has no timetable, so its trains are due at the step limit")
        first = self._effects[0]
        if self._random_state is None and first.process.rate > 1:
            self._notices.append(
                f"its malfunction rate of {first.process.rate:g} is read as steps between malfunctions"
            )
            self._effects[0] = first._replace(process=first.process._replace(rate=1 / first.process.rate))
        return [train._replace(latest_arrival=limit) for train in trains]

    def _from_the_start(self, trains: list[Train]) -> list[Train]:
        self._notices.append("it was saved during or after an episode, which is played from its start")
        first = self._effects[0]
        if isinstance(first, PlainEffect) and first.first_state is not None:
            self._random_state = first.first_state
        self._effects = _unused(self._effects)
        return [train._replace(start_speed=None) for train in trains]


def _read_network(save: dict) -> Network:
    rows = [items(row, "the map's columns", MAX_SIDE) for row in items(save["grid"], "the map's rows", MAX_SIDE)]
    cells = [[cell if type(cell) is int else whole(from_numpy(cell), "a cell") for cell in row] for row in rows]
    grid = np.array(cells, np.int64)
    if grid.ndim != 2 or not grid.any() or grid.min() < 0 or grid.max() >= 2**16:
        raise FlatgymError("its grid is not a map of Flatland's cells")
    network = Network(grid)
    bridges = items(save.get("level_free_positions") or (), "level-free crossings", grid.size)
    return Network(grid, [read_cell(network, cell) for cell in bridges]) if bridges else network


def _unused(effects: list[Effect]) -> list[Effect]:
    return [PlainEffect(effect.process) if isinstance(effect, PlainEffect) else effect for effect in effects]


def _rail_env(givens: Instance, effects: list[Effect], state: Any) -> Any:
    """A RailEnv with the save's effects, which are built from their numbers alone."""
    from flatland.core.effects_generator import make_multi_effects_generator  # Flatland is slow to import
    from flatland.envs import malfunction_effects_generators as generators
    from flatland.envs.malfunction_generators import MalfunctionParameters, ParamMalfunctionGen

    from flatgym.scenarios.io.railenv import to_rail_env

    conditions = {
        None: None,
        "on_map": generators.on_map_state_condition,
        "at_stop": generators.IntermediateStopMalfunctionEffectsGenerator._condition,
    }

    def build(effect: Effect) -> Any:
        if isinstance(effect, PlainEffect):
            generator = ParamMalfunctionGen(MalfunctionParameters(*effect.process))
            generator._cached_rand, generator._rand_idx = effect.draws, effect.used
            return generators.MalfunctionEffectsGenerator(generator)
        limits = effect.earliest, effect.most
        return generators.ConditionalMalfunctionEffectsGenerator(*effect.process, *limits, conditions[effect.condition])

    env = to_rail_env(givens)
    env.effects_generator = make_multi_effects_generator(*map(build, effects))
    env.np_random.set_state(state)
    return env
