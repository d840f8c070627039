"""A hash of all that goes into a kernel: its code, the functions that it calls, and the constants that they read.

numba's own key is the kernel's file. That misses an edit to a callee in another file, and changes with every comment.
"""

import enum
import hashlib
import inspect
import sys
from collections.abc import Iterator
from numbers import Number
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted


def fingerprint(function: FunctionType) -> str:
    return hashlib.sha256("\n".join(_describe(function, [])).encode()).hexdigest()


def _describe(value: Any, seen: list[FunctionType]) -> Iterator[str]:
    """Text that is the same in every process, and differs when the value would compile differently."""
    if is_jitted(value):
        yield "kernel"  # an `inner` function takes every integer as 64 bits, and a kernel does not
    if callable(value):
        value = inspect.unwrap(value)  # a kernel or an intrinsic
    if isinstance(value, FunctionType) and (_is_ours(value.__module__) or hasattr(value, "jit_options")):
        yield from _describe_function(value, seen)
    elif isinstance(value, CodeType):
        yield from _describe_code(value, None, seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, tuple | list | dict):
        yield f"{type(value).__name__} {len(value)} {getattr(value, '_fields', '')}"
        for member in value.items() if isinstance(value, dict) else value:
            yield from _describe(member, seen)
    elif isinstance(value, frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, Number | str | bytes | np.generic | np.dtype | enum.Enum | None):
        yield f"{type(value).__name__} {value!r}"
    elif isinstance(value, enum.EnumType):
        yield repr(value.__members__)
    elif isinstance(value, type) and hasattr(value, "_fields"):
        yield from _describe([value.__name__, value._fields, getattr(value, "_field_defaults", None)], seen)
    else:  # a module, or a library's function or type
        yield f"{type(value).__name__} {getattr(value, '__name__', None) or getattr(value, 'name', '')}"


def _describe_function(function: FunctionType, seen: list[FunctionType]) -> Iterator[str]:
    if function in seen:
        yield f"function {seen.index(function)}"
        return
    seen.append(function)
    yield f"{function.__module__}.{function.__qualname__}"
    if not hasattr(function, "jit_options"):  # an `@overload` beside it may say what it means in a kernel
        yield inspect.getsource(sys.modules[function.__module__])
    yield from _describe_code(function.__code__, function.__doc__, seen)
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    yield from _describe([getattr(function, "jit_options", None), function.__defaults__, cells], seen)
    yield from _describe_globals(function.__globals__, sorted(_names(function.__code__)), seen)


def _describe_code(code: CodeType, docstring: str | None, seen: list[FunctionType]) -> Iterator[str]:
    yield repr((code.co_code, code.co_exceptiontable, code.co_names, code.co_varnames, code.co_argcount))
    yield from _describe([None if constant is docstring else constant for constant in code.co_consts], seen)


def _describe_globals(scope: dict[str, Any], names: list[str], seen: list[FunctionType]) -> Iterator[str]:
    """Follows `module.name` too, into flatgym's modules."""
    scopes = [scope]
    for scope in scopes:
        for value in (scope[name] for name in names if name in scope):
            yield from _describe(value, seen)
            if isinstance(value, ModuleType) and _is_ours(value.__name__) and all(vars(value) is not s for s in scopes):
                scopes.append(vars(value))


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _is_ours(module: str | None) -> bool:
    return (module or "").partition(".")[0] == "flatgym"
