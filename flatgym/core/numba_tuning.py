"""Speed that only numba's internals can give. Importing this fails on another numba, and `jit.py` then does without."""

import gc
from collections.abc import Callable
from typing import Any

import numba
from numba.core import codegen, compiler, cpu, types
from numba.core.registry import CPUDispatcher
from numba.core.typed_passes import InlineOverloads, IRLegalization, NativeLowering, NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes
from numba.extending import intrinsic
from numba.typed.listobject import _list_getitem_borrowed

_WRITTEN_FOR = (0, 68)
_NEEDED = [
    (CPUDispatcher, "get_call_template"),
    (codegen.JITCodeLibrary, "_get_module_for_linking"),
    (codegen.JITCodeLibrary, "_optimize_final_module"),
    (compiler.Compiler, "compile_extra"),
    (cpu.CPUTargetOptions, "_nrt"),
]
if numba.version_info.short != _WRITTEN_FOR or not all(hasattr(*needed) for needed in _NEEDED):
    raise ImportError("numba's internals are not the ones that this file was written for")

# These change numba, so they come only after the check.
from flatgym.core.numba_linking import CalleeLibrary, KernelLibrary  # noqa: E402
from flatgym.core.numba_lowering import QuickLowering  # noqa: E402
from flatgym.core.numba_typing import remembered_types  # noqa: E402

# Passes that only code with arrays of its own needs: for comprehensions, for array expressions, and for freeing them.
_FOR_NEW_ARRAYS = InlineClosureLikes, InlineOverloads, NopythonRewrites, IRLegalization
_CALLEES: list[Any] = []  # numba holds them only weakly


class _Callee(CPUDispatcher):
    """Compiled once, and not again for each caller's options, or each width or constant value of an integer."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        widened = [types.int64 if kind in types.signed_domain else kind for kind in map(types.unliteral, args)]
        return super().get_call_template(widened, kws)


class _Pipeline(compiler.Compiler):
    """Compiles with Python's garbage collector paused. It would take a tenth of the time, and find little."""

    library_class: type = KernelLibrary

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (QuickLowering if step is NativeLowering else step, purpose)
            for step, purpose in pipeline.passes
            if state.flags.nrt or step not in _FOR_NEW_ARRAYS
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, func: Any) -> Any:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            with remembered_types():
                return super().compile_extra(func)
        finally:
            if was_enabled:
                if gc.get_freeze_count() == 0:  # makes the new objects old, so that it does not go through them at once
                    gc.freeze()
                    gc.unfreeze()
                gc.enable()


class _LinkOnly(_Pipeline):
    library_class = CalleeLibrary


UNCOUNTED: dict[str, Any] = {"_nrt": False}  # no reference counting
KERNEL_OPTIONS: dict[str, Any] = {"no_cfunc_wrapper": True, "pipeline_class": _Pipeline}
CALLEE_OPTIONS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": _LinkOnly}


@intrinsic
def _not_none(typing_context: Any, optional: Any) -> Any:
    return optional.type(optional.type), lambda context, builder, signature, arguments: arguments[0]


def borrow_item(items: Any, index: int) -> Any:
    return _not_none(_list_getitem_borrowed(items, index)[1])  # type: ignore[call-arg]


def register_callee(pipeline_class: type, **options: Any) -> Callable[..., Any]:
    """Like `numba.extending.register_jitable`: tells numba what a call of a plain function means."""

    def register(function: Any) -> Any:
        callee: Any = _Callee(function, targetoptions={"nopython": True, **options}, pipeline_class=pipeline_class)
        callee.typingctx.insert_global(function, numba.typeof(callee))
        _CALLEES.append(callee)
        return function

    return register
