"""Observations of one dispatcher's trains."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from flatgym.core.errors import FlatgymError, say_once
from flatgym.engines.engine import Engine, FlatlandEngine
from flatgym.episode.dispatcher import Dispatcher
from flatgym.observations.builder import BuilderObserver, is_builder
from flatgym.observations.observer import Observer
from flatgym.observations.registry import ObservationArrays, new_observer, write_batch, write_rows
from flatgym.scenarios.sources import Source


class ObservationWriter:
    """Writes a built-in observation."""

    def __init__(self, observer: Observer, dispatcher: Dispatcher) -> None:
        self.observer, self.dispatcher, self.view = observer, dispatcher, observer.new_view(dispatcher.world)
        self.arrays: Any = ObservationArrays(
            self.view, observer.has_facts, dispatcher.traffic, dispatcher.world, dispatcher.dispatch
        )

    def observe(self, trains: np.ndarray) -> np.ndarray:
        """A row for each of these trains, in a round whose trains are asked together."""
        rows = self.observer.new_rows(len(trains), views=1)
        write_rows(self.arrays, np.asarray(trains, np.int64), rows)
        return rows

    def observe_asked(self, train: int) -> np.ndarray:
        """A batch of one row, for the train that `Dispatcher.next_decision` has just returned."""
        return self.observe(np.array([train]))

    def observe_batch(self, episodes: Any, indices: np.ndarray, turns: np.ndarray, rows: np.ndarray) -> None:
        """Write the row of the train that each of these episodes asks. `episodes` holds their writers' `arrays`."""
        write_batch(episodes, indices, turns, rows)


class BuilderWriter(ObservationWriter):
    """Asks a user's Flatland ObservationBuilder, once a step and for all trains, as a RailEnv would."""

    observer: BuilderObserver

    def __init__(self, observer: BuilderObserver, dispatcher: Dispatcher, rail_env: Any, private: bool) -> None:
        super().__init__(observer, dispatcher)
        self._builder = copy.deepcopy(observer.builder) if private else observer.builder
        self._builder.reset(rail_env)
        self._built: dict[int, Any] = {}
        self._built_at: int | None = None

    def observe(self, trains: np.ndarray) -> np.ndarray:
        world = self.dispatcher.world
        if self._built_at != (time := int(world.clock["time"][0])):
            self._built, self._built_at = self._builder.get_many(list(range(len(world.trains)))), time
        return self.observer.pack([self._built[train] for train in trains.tolist()])


def open_observer(observation: Any, source: Source, options: Mapping[str, Any] | None) -> Observer:
    """The observer for `observation=`: one of our names, or a Flatland ObservationBuilder."""
    if is_builder(observation):
        return BuilderObserver(observation, source, options or {})
    return new_observer(observation, source.bounds, options)


def engine_for(observer: Observer, engine: str) -> str:
    """An ObservationBuilder reads a real RailEnv, so it settles the choice of engine."""
    if not isinstance(observer, BuilderObserver):
        return engine
    if engine == "compiled":
        raise FlatgymError("engine 'compiled' has no RailEnv for an ObservationBuilder; use 'auto' or 'flatland'")
    if engine == "auto":
        say_once("using the flatland engine, as an ObservationBuilder reads a RailEnv")
    return "flatland"


def new_writer(
    observer: Observer, dispatcher: Dispatcher, engine: Engine | None = None, private: bool = False
) -> ObservationWriter:
    """Only an ObservationBuilder needs the `engine`. If `private`, the writer works on a copy of that builder."""
    if isinstance(observer, BuilderObserver):
        if not isinstance(engine, FlatlandEngine):
            raise FlatgymError("an ObservationBuilder reads a RailEnv, and there is none here; use a function instead")
        return BuilderWriter(observer, dispatcher, engine.rail_env, private)
    return ObservationWriter(observer, dispatcher)
