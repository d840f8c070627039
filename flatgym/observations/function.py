"""A user's own function of a `State` and a train as an observation.

Kernels reach a numba function by its address. So they are compiled and cached once, whatever the function is.
"""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from gymnasium.spaces import Box
from llvmlite import ir
from numba.extending import intrinsic, is_jitted

from flatgym.core.errors import FlatgymError, pick, require
from flatgym.core.imports import describe_error
from flatgym.core.jit import NONE, inner, kernel
from flatgym.core.read_only import refuse_writes
from flatgym.engines.world import DONE, World, now
from flatgym.observations.observer import UNBOUNDED, Observer, View
from flatgym.observations.state import LEG_VIEW, NODE_VIEW, TIMETABLE_VIEW, TRAIN_VIEW, State
from flatgym.observations.state_view import StateView, new_state_view, update_state
from flatgym.routing.offers import show_offers
from flatgym.routing.routes import DispatchState, new_dispatch_state, with_kept_offers
from flatgym.routing.traffic import Traffic, new_traffic
from flatgym.scenarios.base import Bounds

_LONGEST_REASON = 300  # characters; numba's errors run to pages, and the traceback has them whole


class FunctionFailedError(FlatgymError):
    """Raised by a kernel, which cannot say more. `FunctionWriter.explain_failure` can."""


class FunctionView(NamedTuple):
    shown: StateView
    address: int  # of the compiled function; 0 if Python must call it
    failed: np.ndarray  # (1,) the train for which the compiled function failed, or NONE


class FunctionObserver(Observer):
    """The space is the option `space`, or else an unbounded one in the shape of a first result on `any_world()`."""

    has_facts = False
    is_builtin = False
    _state_type: Any = None

    def __init__(
        self, function: Callable[..., Any], bounds: Bounds, options: Mapping[str, Any], any_world: Callable[[], World]
    ) -> None:
        super().__init__(bounds)
        for name in options:
            pick({"space": None}, name, "option of an observation function")
        self.function, self.is_compiled = function, is_jitted(function)
        self.name = getattr(function, "__qualname__", type(function).__qualname__).rpartition("<locals>.")[2]
        self.name = f"{function.__module__}:{self.name}" if hasattr(function, "__module__") else self.name
        self.space = options["space"] if options else self._first_space(any_world())
        is_usable = isinstance(self.space, Box) and self.space.shape and 0 not in self.space.shape
        require(is_usable, "the option space", self.space, "a Box with at least one axis and one value")
        self.size = int(np.prod(self.space.shape))

    def new_view(self, world: World) -> View:
        raise NotImplementedError("a State also shows the dispatch state; see `link`")

    def link(self, world: World, dispatch: DispatchState, traffic: Traffic) -> FunctionView:
        """The view for one episode. It does not survive pickling."""
        shown, address = _guarded_state_view(world, dispatch, traffic), 0
        if self.is_compiled:
            self._state_type = self._state_type or numba.typeof(shown.state)  # slow, and alike in every episode
            try:
                address = _row_writer(self.function, self.space.shape, self._state_type).address
            except Exception as error:  # not all of numba's errors share a class
                raise self.error(f"cannot be compiled to return an array of numbers: {_reason(error)}") from error
        return FunctionView(shown, address, np.full(1, NONE))

    def spaces(self) -> dict[str, Box]:
        return {"observation": self.space}

    def unpack(self, rows: np.ndarray, views: Sequence[View] = ()) -> dict[str, np.ndarray]:
        return {"observation": rows.reshape(len(rows), *self.space.shape).astype(self.space.dtype, copy=False)}

    def for_python(self, state: State) -> State:
        """In plain Python, only a recarray has its fields as attributes."""
        tables = () if self.is_compiled else ("trains", "timetable", "legs", "track")
        return state._replace(**{name: getattr(state, name).view(np.recarray) for name in tables})

    def call(self, state: State, train: int, shape: tuple[int, ...] | None) -> np.ndarray:
        """The function's result, checked."""
        try:
            result = self.function(state, train)
        except Exception as error:
            raise self.error(f"raised {_reason(error)}", state, train) from error
        values = _as_numbers(result)
        if values is None or values.size == 0:
            raise self.error(f"must return an array of numbers, but returned {_shortened(repr(result))}", state, train)
        if shape is not None and values.shape != shape:
            raise self.error(f"returned the shape {values.shape}, but its space has the shape {shape}", state, train)
        if not (is_finite := np.abs(values) <= UNBOUNDED).all():
            index = np.argwhere(~is_finite)[0].tolist()
            value = str(values[tuple(index)]).replace("nan", "NaN")
            raise self.error(f"returned {value} at index {index}, which is not a finite float32", state, train)
        return values

    def error(self, problem: str, state: State | None = None, train: int = NONE) -> FlatgymError:
        where = "" if state is None else f" (train {train}, step {state.time})"
        return FlatgymError(f"observation function {self.name} {problem}{where}")

    def _first_space(self, world: World) -> Box:
        dispatch = with_kept_offers(new_dispatch_state(world))
        dispatch.round["surveyed"], dispatch.statuses["mask"] = True, (1, 0, 1)
        shown = _guarded_state_view(world, dispatch, new_traffic(world))
        train = int(np.argmax(world.trains["state"] != DONE))
        show_train(shown, world, dispatch, train)
        state = self.for_python(shown.state)._replace(time=int(world.clock["time"][0]))
        return Box(-UNBOUNDED, UNBOUNDED, self.call(state, train, None).shape, np.float32)


def _guarded_state_view(world: World, dispatch: DispatchState, traffic: Traffic) -> StateView:
    refuse_writes((TRAIN_VIEW, TIMETABLE_VIEW, LEG_VIEW, NODE_VIEW), owner=update_state.__module__)
    return new_state_view(world, dispatch, traffic)


def _as_numbers(result: Any) -> np.ndarray | None:
    try:
        values = np.asarray(result)
    except (TypeError, ValueError, RuntimeError):
        return None
    return values.reshape(values.shape or 1) if values.dtype.kind in "biuf" else None


def _reason(error: Exception) -> str:
    return _shortened(re.sub(r"\x1b\[[\d;]*m", "", describe_error(error)))  # numba colours its messages


def _shortened(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= _LONGEST_REASON else f"{text[:_LONGEST_REASON]} ..."


@functools.cache
def _row_writer(function: Callable[..., Any], shape: tuple[int, ...], state_type: Any) -> Any:
    """A C function that writes the user's result into a row, and returns whether all went well."""

    def write(state: State, train: int, row: np.ndarray) -> int:
        try:
            values = np.atleast_1d(np.asarray(function(state, train)))
        except Exception:
            return 0
        if values.shape != shape:
            return 0
        for index, value in enumerate(values.flat):
            if not abs(value * 1.0) <= UNBOUNDED:
                return 0
            row[index] = value
        return 1

    return numba.cfunc(numba.int64(state_type, numba.int64, numba.float32[::1]))(write)


@intrinsic
def _call_row_writer(typing_context: Any, address: Any, state: Any, train: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, *passed = arguments
        kind = ir.FunctionType(ir.IntType(64), [argument.type for argument in passed])
        return builder.call(builder.inttoptr(target, kind.as_pointer()), passed)

    return numba.int64(numba.int64, state, numba.int64, numba.float32[::1]), generate


@inner
def write_function(view: FunctionView, world: World, dispatch: DispatchState, train: int, row: np.ndarray) -> None:
    """For a function in plain Python this only makes the state ready, and leaves the row to the caller."""
    update_state(view.shown, world, dispatch, train)
    if view.address != 0:
        state = State(now(world), *view.shown.state[1:])
        if not _call_row_writer(view.address, state, train, row):  # type: ignore[call-arg]
            view.failed[0] = train
            raise FunctionFailedError("the observation function raised an error, or returned a wrong shape or a NaN")


@kernel
def show_train(shown: StateView, world: World, dispatch: DispatchState, train: int) -> None:
    """Make the state ready for a call from Python."""
    show_offers(world, dispatch, train)
    update_state(shown, world, dispatch, train)
