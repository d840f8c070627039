"""numba works out the types of a kernel's arguments in every call. For an episode's arrays that takes some 15 µs."""

import importlib
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import is_jitted

try:
    from numba._dispatcher import compute_fingerprint
except ImportError:  # another numba, which then costs only speed
    compute_fingerprint = None  # type: ignore[assignment]

_ENTRY_POINTS: dict[tuple[Any, bytes], Callable[..., Any]] = {}


class Shortcut:
    """Calls a kernel. While the first argument is the same object, the others must keep their types too."""

    def __init__(self, kernel: Any) -> None:
        self._kernel, self._first, self._entry_point = kernel, None, kernel

    def __call__(self, *arguments: Any) -> Any:
        if arguments[0] is self._first:
            return self._entry_point(*arguments)
        result = self._kernel(*arguments)
        if compute_fingerprint is not None and is_jitted(self._kernel):
            key = self._kernel, compute_fingerprint(arguments)
            if key not in _ENTRY_POINTS:
                _ENTRY_POINTS[key] = self._kernel.compile(tuple(map(numba.typeof, arguments)))
            self._first, self._entry_point = arguments[0], _ENTRY_POINTS[key]
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (self._kernel.__module__, self._kernel.__name__)  # machine code does not pickle


def _reopen(module: str, name: str) -> Shortcut:
    return Shortcut(getattr(importlib.import_module(module), name))
