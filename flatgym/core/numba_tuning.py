"""Speed that only numba's internals can give. Importing this fails on another numba, and `jit.py` then does without."""

import gc
from collections.abc import Callable
from typing import Any

import numba
from numba.core import codegen, compiler, cpu, types
from numba.core.registry import CPUDispatcher

_WRITTEN_FOR = (0, 68)
_NEEDED = [
    (CPUDispatcher, "get_call_template"),
    (codegen.JITCodeLibrary, "_get_module_for_linking"),
    (codegen.JITCPUCodegen, "_function_pass_manager"),
    (compiler.Compiler, "compile_extra"),
    (cpu.CPUTargetOptions, "_nrt"),
]
if numba.version_info.short != _WRITTEN_FOR or not all(hasattr(*needed) for needed in _NEEDED):
    raise ImportError("numba's internals are not the ones that this file was written for")

_CALLEES: list[Any] = []  # numba holds them only weakly


class _Callee(CPUDispatcher):
    """Compiled once, and not again for each caller's options, or each width or constant value of an integer."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        widened = [types.int64 if kind in types.signed_domain else kind for kind in map(types.unliteral, args)]
        return super().get_call_template(widened, kws)


class _UnfinishedLibrary(codegen.JITCodeLibrary):
    """Code that is only ever linked into a kernel, which optimises it and turns it into machine code."""

    def _optimize_functions(self, module: Any) -> None:
        """numba would also build a pass manager for each function that is only declared."""
        target: Any = self._codegen
        module.data_layout = target._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = target._function_pass_manager()
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # the copy that callers get
        self._finalized = False
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class _Pipeline(compiler.Compiler):
    """Compiles with Python's garbage collector paused. It would take a tenth of the time, and find little."""

    def compile_extra(self, func: Any) -> Any:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if was_enabled:
                gc.enable()


class _LinkOnly(_Pipeline):
    """numba would finish every inner function on its own and again within each caller, which is slow."""

    def define_pipelines(self) -> list[Any]:
        self.state.library = _UnfinishedLibrary(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        return super().define_pipelines()


UNCOUNTED: dict[str, Any] = {"_nrt": False}  # no reference counting
KERNEL_OPTIONS: dict[str, Any] = {"no_cfunc_wrapper": True, "pipeline_class": _Pipeline}
CALLEE_OPTIONS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": _LinkOnly}


def register_callee(pipeline_class: type, **options: Any) -> Callable[..., Any]:
    """Like `numba.extending.register_jitable`: tells numba what a call of a plain function means."""

    def register(function: Any) -> Any:
        callee: Any = _Callee(function, targetoptions={"nopython": True, **options}, pipeline_class=pipeline_class)
        callee.typingctx.insert_global(function, numba.typeof(callee))
        _CALLEES.append(callee)
        return function

    return register
