"""How flatgym compiles its hot loops.

`kernel` marks a function that Python calls: it is compiled once and cached on disk. `inner` marks a function that
kernels call; from Python it runs as written, which helps when debugging. Neither may allocate arrays. That lets numba
drop reference counting, which would otherwise cost more than the work itself, so scratch space is passed in.
"""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from filelock import FileLock
from numba.core import caching, codegen, compiler, types
from numba.core.registry import CPUDispatcher
from numba.extending import overload

import flatgym
from flatgym.core.errors import say_once
from flatgym.core.storage import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])
Record = Any  # one row of an array made by `records`; its fields are attributes

NONE = -1  # no node, no train, no side
UNREACHABLE = 2**30  # an unreachable distance, or a time that never comes

_OPTIONS = {"_nrt": False, "error_model": "numpy"}
_CALLEES: list[Any] = []  # numba holds them only weakly
_IMPORT = re.compile(r"^from (flatgym[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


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
    return _cached(function, **_OPTIONS)


def counting_kernel(function: Function) -> Function:
    """A kernel that keeps reference counting, so that it may allocate or use typed lists."""
    return _cached(function)


def inner(function: Function) -> Function:
    return _declare(function)


def inline(function: Function) -> Function:
    """An `inner` function so small that passing it the arrays would cost more than running it."""
    return _declare(function, forceinline=True)


def by_type(functions: dict[type, Callable[..., Any]]) -> Callable[..., Any]:
    """A function that calls one of `functions`, chosen by the NamedTuple class of its first argument.

    The choice is made at compile time, so only the variants in use are ever compiled.
    """

    def call(subject: Any, *arguments: Any) -> Any:
        return functions[type(subject)](subject, *arguments)

    options: Any = {"forceinline": True, "pipeline_class": _LinkOnly, **_OPTIONS}

    @overload(call, jit_options=options, strict=False)
    def compile_call(subject: Any, *arguments: Any) -> Callable[..., Any]:
        chosen = functions[subject.instance_class]
        return lambda subject, *arguments: chosen(subject, *arguments)

    return call


def _declare(function: Function, **options: Any) -> Function:
    """Tell numba what a call of this plain function means."""
    options |= {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
    callee: Any = _Callee(function, targetoptions=options, pipeline_class=_LinkOnly)
    callee.typingctx.insert_global(function, numba.typeof(callee))
    _CALLEES.append(callee)
    return function


class _Callee(CPUDispatcher):
    """Compiled once, and not again for each width or constant value of an integer argument."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        widened = [types.int64 if kind in types.signed_domain else kind for kind in map(types.unliteral, args)]
        return super().get_call_template(widened, kws)


class _UnfinishedLibrary(codegen.JITCodeLibrary):
    """Code that is only ever linked into a kernel, which optimises it and turns it into machine code."""

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # the copy that callers get
        self._finalized = False
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class _LinkOnly(compiler.Compiler):
    """numba would finish every inner function on its own and again within each caller, which is slow."""

    def define_pipelines(self) -> list[Any]:
        self.state.library = _UnfinishedLibrary(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        return super().define_pipelines()


def _cached(function: Function, **options: Any) -> Function:
    dispatcher: Any = numba.njit(nogil=True, **options)(function)
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        try:
            dispatcher._cache = _Cache(function)
        except RuntimeError:
            say_once(f"cannot write to {cache_folder()}, so every start compiles. Set FLATGYM_CACHE.")
    return cast(Function, dispatcher)


@functools.cache
def _source(module: str) -> str:
    for folder in flatgym.__path__:
        stem = Path(folder, *module.split(".")[1:])
        for path in (stem / "__init__.py", stem.with_suffix(".py")):
            if path.is_file():
                return path.read_text(encoding="utf-8")
    return ""


@functools.cache
def _digest(module: str) -> str:
    """A hash of a module and of all it imports from flatgym: numba's own key misses a callee in another file."""
    reached, pending = set(), [module]
    while pending:
        name = pending.pop()
        if name not in reached:
            reached.add(name)
            for parent, children in _IMPORT.findall(_source(name)):
                pending += [parent, *(f"{parent}.{child}" for child in re.findall(r"\b[a-z_]+\b", children))]
    sources = [numba.__version__, *map(_source, sorted(reached))]
    return hashlib.sha256("".join(sources).encode()).hexdigest()[:16]


class _Locator(caching.UserWideCacheLocator):
    """Files a kernel under its sources' hash in the user's cache, as the install may be read-only."""

    def __init__(self, py_func: Any, py_file: str) -> None:
        super().__init__(py_func, py_file)
        self._digest = _digest(py_func.__module__)
        self._cache_path = str(cache_folder() / "kernels" / f"{py_func.__module__}-{self._digest}")

    def get_source_stamp(self) -> str:
        return self._digest


class _CacheImpl(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]  # noqa: RUF012


class _Cache(caching.FunctionCache):
    _impl_class = _CacheImpl

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = super().load_overload(sig, target_context)
        if found is None:
            say_once("compiling kernels. This takes up to a minute and happens only once.")
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        # Two processes that save different signatures at once would pick the same file name.
        with FileLock(Path(self.cache_path) / "lock"):
            super().save_overload(sig, data)
