"""Observations of one dispatcher's trains."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from flatgym.core.errors import FlatgymError, require, say_once
from flatgym.core.imports import import_named
from flatgym.core.jit import NONE
from flatgym.core.shortcut import Shortcut
from flatgym.engines.engine import Engine, FlatlandEngine
from flatgym.engines.world import World, new_world
from flatgym.episode.dispatcher import Dispatcher
from flatgym.observations.builder import BuilderObserver, is_builder
from flatgym.observations.function import FunctionFailedError, FunctionObserver, show_train
from flatgym.observations.observer import Observer, View
from flatgym.observations.registry import ObservationArrays, checked_options, new_observer, write_rows
from flatgym.observations.state import State
from flatgym.scenarios.base import Bounds, Source


class ObservationWriter:
    """Writes a built-in observation. Kernels write the same rows by `write_row(writer.arrays, ...)`."""

    def __init__(self, observer: Observer, dispatcher: Dispatcher) -> None:
        self.observer, self.dispatcher = observer, dispatcher
        self._use(observer.new_view(dispatcher.world))

    def observe(self, trains: np.ndarray) -> np.ndarray:
        """A row for each of these trains, in a round whose trains are asked together."""
        rows = self.observer.new_rows(len(trains), views=1)
        self._write_rows(self.arrays, np.ascontiguousarray(trains, np.int64), rows)
        return rows

    def observe_asked(self, train: int) -> np.ndarray:
        """A batch of one row, for the train that `Dispatcher.next_decision` has just returned."""
        return self.observe(np.array([train]))

    def finish_row(self, train: int, row: np.ndarray) -> None:
        """Call it after `write_row`, unless the observer `is_compiled`."""

    def explain_failure(self) -> None:
        """After a kernel's `FunctionFailedError`: raise the whole error, if the failure was in this episode."""

    def _use(self, view: View) -> None:
        dispatcher, self.view, self._write_rows = self.dispatcher, view, Shortcut(write_rows)
        self.arrays = ObservationArrays(
            view, self.observer.has_facts, dispatcher.traffic, dispatcher.world, dispatcher.dispatch
        )


class FunctionWriter(ObservationWriter):
    """Asks a user's function: within the kernels if it is a numba function, and otherwise after each of them."""

    observer: FunctionObserver

    def __init__(self, observer: FunctionObserver, dispatcher: Dispatcher) -> None:
        self.observer, self.dispatcher = observer, dispatcher
        self._use(observer.link(dispatcher.world, dispatcher.dispatch, dispatcher.traffic))
        self._state, self._time = observer.for_python(self.view.shown.state), dispatcher.world.clock["time"]
        self._show_train = Shortcut(show_train)

    def observe(self, trains: np.ndarray) -> np.ndarray:
        if self.observer.is_compiled:
            try:
                return super().observe(trains)
            except FunctionFailedError:
                self.explain_failure()
                raise
        rows = self.observer.new_rows(len(trains))
        for train, row in zip(trains.tolist(), rows, strict=True):
            self._show_train(self.view.shown, self.dispatcher.world, self.dispatcher.dispatch, train)
            self.finish_row(train, row)
        return rows

    def finish_row(self, train: int, row: np.ndarray) -> None:
        row[:] = self.observer.call(self._present_state(), train, self.observer.space.shape).ravel()

    def explain_failure(self) -> None:
        """The kernel stopped at once, so the same call from Python shows what went wrong."""
        train, self.view.failed[0] = int(self.view.failed[0]), NONE
        if train != NONE:
            self.observer.call(self._present_state(), train, self.observer.space.shape)
            problem = "raised an error, or returned a wrong shape or a NaN, and did not do so again"
            raise self.observer.error(problem, self._present_state(), train)

    def _present_state(self) -> State:
        if self._state.time != (time := self._time.item()):
            self._state = State(time, *self._state[1:])
        return self._state

    def __reduce__(self) -> tuple[Any, ...]:
        return FunctionWriter, (self.observer, self.dispatcher)  # a copy of a view would no longer follow its array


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


def load_observation(observation: Any) -> Any:
    """What "module:function" names, which runs that module's code. Any other observation is returned as it is."""
    is_named = isinstance(observation, str) and ":" in observation
    found = import_named(observation, "observation") if is_named else observation
    is_known = (isinstance(found, str) and not is_named) or is_builder(found) or callable(found)
    expected = "a name, a function of a State and a train, or an instance of an ObservationBuilder"
    require(is_known and not isinstance(found, type), "observation", found, expected)
    return found


def open_observer(observation: Any, source: Source, options: Mapping[str, Any] | None) -> Observer:
    """The observer for `observation=`: one of our names, a user's function, or a Flatland ObservationBuilder."""
    observation = load_observation(observation)
    if is_builder(observation):
        return BuilderObserver(observation, source, checked_options(options))
    return observer_for(observation, source.bounds, options, lambda: new_world(source.draw(None)))


def observer_for(
    observation: Any, bounds: Bounds, options: Mapping[str, Any] | None, any_world: Callable[[], World]
) -> Observer:
    """For a name or a loaded function. `any_world` is called only if a function's first result must give the space."""
    if callable(observation):
        return FunctionObserver(observation, bounds, checked_options(options), any_world)
    return new_observer(observation, bounds, options)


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
    if isinstance(observer, FunctionObserver):
        return FunctionWriter(observer, dispatcher)
    return ObservationWriter(observer, dispatcher)
