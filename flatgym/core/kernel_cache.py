"""Keeps compiled kernels in the user's cache folder, one file for each kernel and signature.

numba's `cache=True` will not do: it misses an edit to a callee in another file, and it runs damaged machine code.
Whatever goes wrong here costs only the time to compile.
"""

import hashlib
import pickle
import sys
from pathlib import Path
from typing import Any

import cloudpickle
import numba
import numpy as np

from flatgym.core.errors import say_once
from flatgym.core.fingerprint import fingerprint
from flatgym.core.storage import cache_folder, write_atomically

_FORMAT = 3  # raise it when `numba_tuning.py` changes the machine code
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_NUMBA_SETTINGS = ("BOUNDSCHECK", "OPT", "DEBUGINFO_DEFAULT")


def cache_on_disk(dispatcher: Any) -> None:
    if dispatcher.py_func.__closure__ is None:  # a closure may hold a user's function, whose edits we cannot follow
        dispatcher._cache = _KernelCache(dispatcher.py_func)


def is_missing(dispatcher: Any, signature: Any) -> bool:
    """Whether the cache could hold this kernel, and does not."""
    try:
        return not _takes_a_function(signature) and not dispatcher._cache.has(signature, dispatcher.targetctx.codegen())
    except Exception:  # a numba whose internals differ
        return False


class _KernelCache:
    """Has the members that a numba dispatcher asks of its cache."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self.cache_path = cache_folder() / "kernels"

    def load_overload(self, signature: Any, context: Any) -> Any:
        if _takes_a_function(signature):
            return None
        try:
            from numba.core.compiler import CompileResult

            path = self._path(signature, context.codegen())
            content = path.read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(path, payload):
                context.refresh()
                return CompileResult._rebuild(context, *pickle.loads(payload))
        except Exception:  # not cached yet, unreadable, or a numba whose internals differ
            pass
        say_once("compiling kernels. This takes up to a minute and happens only once.")
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            if _takes_a_function(signature) or compiled.library.has_dynamic_globals:  # addresses in this process
                return
            path, payload = self._path(signature, compiled.codegen), cloudpickle.dumps(compiled._reduce())
            write_atomically(path, _checksum(path, payload) + payload)
        except OSError as error:
            say_once(f"cannot write to {self.cache_path}: {error.strerror}. Every start compiles; set FLATGYM_CACHE.")
        except Exception:
            say_once(f"cannot cache kernels with numba {numba.__version__}, so every start compiles")

    def has(self, signature: Any, codegen: Any) -> bool:
        return self._path(signature, codegen).exists()

    def flush(self) -> None:
        """Nothing to do: a changed kernel has another file."""

    def _path(self, signature: Any, codegen: Any) -> Path:
        versions = _FORMAT, sys.implementation.cache_tag, numba.__version__, np.__version__
        settings = [getattr(numba.config, name, None) for name in _NUMBA_SETTINGS]
        key = versions, settings, codegen.magic_tuple(), fingerprint(self._function), _describe_type(signature)
        name = f"{self._function.__module__}.{self._function.__name__}"
        return self.cache_path / f"{name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.nbc"


def _checksum(path: Path, payload: bytes) -> bytes:
    """Covers the name too, so that one kernel's file never passes for another's."""
    return hashlib.sha256(path.name.encode() + payload).digest()


def _takes_a_function(signature: Any) -> bool:
    """Such a kernel holds a copy of that function's code."""
    return "Dispatcher(<function" in str(signature)


def _describe_type(kind: Any) -> Any:
    """A numba type's own name leaves out the names of a NamedTuple's fields."""
    if isinstance(kind, tuple | list | numba.types.BaseTuple):
        named = getattr(kind, "instance_class", tuple)
        members = [*map(_describe_type, kind)]  # type: ignore[arg-type]
        return named.__module__, named.__name__, getattr(named, "_fields", ()), members
    if isinstance(kind, numba.types.ListType):
        return "list", _describe_type(kind.item_type)
    return str(kind)
