"""How flatgym compiles its hot loops.

`kernel` marks a function that Python calls: it is compiled once and cached on disk. `inner` marks a function that
kernels call; from Python it runs as written, which helps when debugging. Neither may allocate arrays. That lets numba
drop reference counting, which would otherwise cost more than the work itself, so scratch space is passed in.

This file needs only numba's public interface. `kernel_cache.py` and `numba_tuning.py` use its internals, for speed.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted, overload, register_jitable

from flatgym.core.errors import say_once
from flatgym.core.kernel_cache import cache_on_disk

try:
    from flatgym.core.numba_tuning import CALLEE_OPTIONS, KERNEL_OPTIONS, UNCOUNTED, borrow_item, register_callee
except (ImportError, AttributeError):
    say_once(f"numba {numba.__version__} is not the version that flatgym is tuned for, so it runs more slowly")
    CALLEE_OPTIONS, KERNEL_OPTIONS, UNCOUNTED, register_callee = {}, {}, {}, register_jitable  # type: ignore[assignment]
    borrow_item = None  # type: ignore[assignment]

Function = TypeVar("Function", bound=Callable[..., Any])
Record = Any  # one row of an array made by `records`; its fields are attributes

NONE = -1  # no node, no train, no side
UNREACHABLE = 2**30  # an unreachable distance, or a time that never comes

_OPTIONS = {"error_model": "numpy", **UNCOUNTED}  # as in numpy, dividing by zero raises nothing
_OVERLOAD_OPTIONS: Any = {"forceinline": True, **_OPTIONS, **CALLEE_OPTIONS}


def record(**fields: Any) -> np.dtype:
    """A row type with named fields: `rows[i].field` in kernels, and `rows["field"]` for a whole column."""
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


def records(row: np.dtype, shape: int | tuple[int, ...], /, **values: Any) -> np.ndarray:
    """An array of rows, zero but for the fields given."""
    rows = np.zeros(shape, row)
    for field, value in values.items():
        rows[field] = value
    return rows


def kernel(function: Function) -> Function:
    return _kernel(function, _OPTIONS)


def counting_kernel(function: Function) -> Function:
    """A kernel that keeps reference counting, so that it may allocate or use typed lists."""
    return _kernel(function, {})


def inner(function: Function) -> Function:
    return _callee(function, {"forceinline": False, **_OPTIONS})  # or numba would copy its caller's setting


def inline(function: Function) -> Function:
    """An `inner` function so small that passing it the arrays would cost more than running it."""
    return _callee(function, {"forceinline": True, **_OPTIONS})


def by_type(functions: dict[type, Callable[..., Any]]) -> Callable[..., Any]:
    """A function that calls one of `functions`, chosen by the NamedTuple class of its first argument.

    The choice is made at compile time, so only the variants in use are ever compiled.
    """

    def call(subject: Any, *arguments: Any) -> Any:
        return functions[type(subject)](subject, *arguments)

    @overload(call, jit_options=_OVERLOAD_OPTIONS, strict=False)
    def compile_call(subject: Any, *arguments: Any) -> Callable[..., Any]:
        chosen = functions[subject.instance_class]
        return lambda subject, *arguments: chosen(subject, *arguments)

    vars(call)["jit_options"] = _OPTIONS
    return call


def borrow(items: Any, index: int) -> Any:
    """A typed list's item, in an `inner` function. Its references are not counted, and the index is not checked."""
    return items[index]


@overload(borrow, jit_options=_OVERLOAD_OPTIONS, strict=False)
def _compile_borrow(items: Any, index: Any) -> Callable[..., Any]:
    return borrow if borrow_item is None else borrow_item


def _kernel(function: Function, options: dict[str, Any]) -> Function:
    vars(function)["jit_options"] = options  # for the cache's key
    dispatcher = numba.njit(nogil=True, **options, **KERNEL_OPTIONS)(function)
    if is_jitted(dispatcher):  # not under NUMBA_DISABLE_JIT
        cache_on_disk(dispatcher)
    return cast(Function, dispatcher)


def _callee(function: Function, options: dict[str, Any]) -> Function:
    vars(function)["jit_options"] = options
    return register_callee(**options, **CALLEE_OPTIONS)(function)
