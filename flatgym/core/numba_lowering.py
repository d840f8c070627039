"""Shorter LLVM code for passing flatgym's NamedTuples, and for indexing arrays. Part of `numba_tuning.py`.

numba would take a tuple apart into seven values for each array, at every call and every use. Our tuples hold up to
sixty arrays, and most of the time to compile went into that. Tuples never change, so we pass their address.
"""

from collections import Counter
from typing import Any, cast

from llvmlite import ir
from numba.core import cgutils, lowering, types
from numba.core.compiler_machinery import register_pass
from numba.core.datamodel import default_manager, models
from numba.core.ir import Assign
from numba.core.typed_passes import NativeLowering


class _ByAddress(models.TupleModel):
    def get_argument_type(self) -> Any:
        return self.get_value_type().as_pointer()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return getattr(value, "address", None) or cgutils.alloca_once_value(builder, value)

    def from_argument(self, builder: Any, value: Any) -> Any:
        return _load(builder, value)


def _load(builder: Any, address: Any) -> Any:
    """A value that remembers where it lies. If only its fields or its address are used, LLVM drops the load."""
    value = builder.load(address)
    value.address = address
    return value


def _tuple_model(manager: Any, kind: Any) -> Any:
    """A class that users' code is compiled against sets `passed_by_value`, since they may cache that code."""
    named = kind.instance_class
    is_ours = named.__module__.startswith("flatgym.") and not hasattr(named, "passed_by_value")
    return (_ByAddress if is_ours else models.TupleModel)(manager, kind)


class _Builder(ir.IRBuilder):
    def extract_value(self, agg: Any, idx: Any, name: str = "") -> Any:
        if not hasattr(agg, "address") or not isinstance(idx, int):
            return super().extract_value(agg, idx, name)
        return _load(self, cgutils.gep_inbounds(self, agg.address, 0, idx))


class _Lower(lowering.Lower):
    def setup_function(self, fndesc: Any) -> None:
        super().setup_function(fndesc)
        self.builder = _Builder(self.entry_block)
        if self.flags.no_cpython_wrapper and not self.flags.forceinline:
            self.function.attributes.add("noinline")  # a call is now cheap, and small functions compile faster
        if self.context.enable_nrt:
            return
        # What the first block assigns for good, such as an argument, needs no copy on the stack.
        targets = {
            label: [assign.target.name for assign in block.find_insts(Assign)] for label, block in self.blocks.items()
        }
        counts = Counter(name for names in targets.values() for name in names)
        self._singly_assigned_vars |= {name for name in targets[self.firstblk] if counts[name] == 1}

    def extract_function_arguments(self) -> Any:
        values = super().extract_function_arguments()
        for value in values:
            if hasattr(value, "address"):
                value.address.add_attribute("captures(none)")
                value.address.attributes.dereferenceable = self.context.get_abi_sizeof(value.type)
                if not self.flags.forceinline:  # lets LLVM read each field once, whatever is written to the arrays
                    value.address.add_attribute("noalias")
        return values

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        """One item of a C-contiguous array. numba's general code for it is five times as long."""
        kind, index_kind = signature.args
        axes = list(cast(Any, index_kind)) if isinstance(index_kind, types.BaseTuple) else [index_kind]
        is_item = type(kind) is types.Array and kind.layout == "C" and kind.ndim == len(axes) and kind.aligned
        is_checked = self.context.enable_boundscheck
        if not is_item or is_checked or not all(types.unliteral(axis) in types.signed_domain for axis in axes):
            return super().lower_getitem(resty, expr, value, index, signature)
        builder, model, array = self.builder, self.context.data_model_manager[kind], self.loadvar(value.name)
        given = self.context.cast(builder, self.loadvar(index.name), self.typeof(index.name), index_kind)
        shape, offset = model.get(builder, array, "shape"), cgutils.intp_t(0)
        for axis, position in enumerate([given] if index_kind is axes[0] else cgutils.unpack_tuple(builder, given)):
            position, size = builder.sext(position, cgutils.intp_t), builder.extract_value(shape, axis)
            position = builder.select(cgutils.is_neg_int(builder, position), builder.add(position, size), position)
            offset = builder.add(builder.mul(offset, size), position) if axis else position
        item = self.context.unpack_value(builder, kind.dtype, builder.gep(model.get(builder, array, "data"), [offset]))
        return self.context.cast(builder, item, signature.return_type, resty)


@register_pass(mutates_CFG=True, analysis_only=False)
class QuickLowering(NativeLowering):
    _name = "flatgym_lowering"

    @property
    def lowering_class(self) -> type:
        return _Lower


default_manager.register(types.NamedTuple, _tuple_model)
