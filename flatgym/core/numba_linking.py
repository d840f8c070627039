"""Each kernel is optimised and turned into machine code once, with all that it calls. Part of `numba_tuning.py`.

numba would finish every inner function on its own and again within each caller, optimising three times at each level.
"""

from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import codegen


class KernelLibrary(codegen.JITCodeLibrary):
    _codegen: Any

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _link_callees(self, module: Any) -> None:
        """Each one once, however many ways lead to it."""
        callees = list(dict.fromkeys(self._linking_libraries))
        for callee in callees:  # a callee comes after its first caller, as LLVM links only what is in use by then
            if isinstance(callee, CalleeLibrary):
                callees += [other for other in dict.fromkeys(callee._linking_libraries) if other not in callees]
        for callee in callees:
            own = callee._final_module if isinstance(callee, CalleeLibrary) else callee._get_module_for_linking()
            module.link_in(own, preserve=True)

    def finalize(self) -> None:
        own = {function.name for function in self._final_module.functions if not function.is_declaration}
        self._link_callees(self._final_module)
        self._linking_libraries = []
        for function in self._final_module.functions:
            if not function.is_declaration and function.name not in own:
                function.linkage = "internal"
        super().finalize()

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=min(int(vars(numba.config)["OPT"]), 2))
        options.loop_vectorization, options.loop_unrolling, options.loop_interleaving = True, False, False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class CalleeLibrary(KernelLibrary):
    """An inner function, which is only ever linked into others."""

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """For a caller that numba compiles in its own way."""
        module = self._final_module.clone()
        self._link_callees(module)
        for function in module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        return module

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """numba asks this of `codegen`. Only code that makes Python objects reads the environment."""
