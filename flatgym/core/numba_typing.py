"""Spares numba from working out the same answers again while it compiles a kernel. Part of `numba_tuning.py`."""

import contextlib
import functools
import operator
from collections.abc import Iterator
from typing import Any

from numba.core import errors, itanium_mangler, types
from numba.core.imputils import lower_builtin
from numba.core.targetconfig import ConfigStack
from numba.core.types.functions import BaseFunction
from numba.cpython.builtins import do_minmax

_NUMBERS = types.Number, types.Boolean
_PLAIN = *_NUMBERS, types.Array, types.Record, types.UniTuple, types.SliceType
_RESOLVED: dict[tuple[Any, ...], tuple[Any, Any]] = {}  # a call's signature, and the key of its implementation
_resolve_afresh = BaseFunction.get_call_type


def _resolve(function: Any, context: Any, args: Any, kws: Any) -> Any:
    """For each `+` or `<`, numba tries every meaning that it has for any type, and builds an error for most."""
    is_builtin = getattr(function.typing_key, "__module__", None) in ("_operator", "builtins")
    if kws or not is_builtin or not all(isinstance(kind, _PLAIN) for kind in args):
        return _resolve_afresh(function, context, args, kws)
    flags = ConfigStack.top_or_none()
    key = function, flags and flags.nrt, *args  # code that counts references must not call code that does not
    if key not in _RESOLVED:
        if function.typing_key in _COMPARISONS and len(args) > 1 and all(isinstance(kind, _NUMBERS) for kind in args):
            kinds = [types.unliteral(kind) for kind in args]
            _RESOLVED[key] = context.unify_types(*kinds)(*kinds), _COMPARISONS[function.typing_key]
        else:
            signature = _resolve_afresh(function, context, args, kws)
            _RESOLVED[key] = signature, function.get_impl_key(signature)
    signature, implementation = _RESOLVED[key]
    function._impl_keys[signature.args] = implementation
    return signature


def _in_place(name: str, comparison: Any) -> str:
    """numba would compile `min` and `max` as functions of their own, once for each mix of types."""

    @lower_builtin(name, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return do_minmax(context, builder, signature.args, arguments, comparison)

    return name


class _NoColours:
    """To colour an error, even one that it then discards, numba sets up the terminal anew."""

    code = errmsg = filename = indicate = highlight = reset = str


_COMPARISONS = {min: _in_place("flatgym.min", operator.lt), max: _in_place("flatgym.max", operator.gt)}
_REPLACEMENTS = [
    (BaseFunction, "get_call_type", _resolve),
    (itanium_mangler, "_escape_string", functools.cache(itanium_mangler._escape_string)),
    (errors, "termcolor", _NoColours),
]


@contextlib.contextmanager
def remembered_types() -> Iterator[None]:
    """numba is as it was afterwards. It compiles one thing at a time, so no other thread sees the change."""
    originals = [(owner, name, getattr(owner, name)) for owner, name, _ in _REPLACEMENTS]
    try:
        for replacement in _REPLACEMENTS:
            setattr(*replacement)
        yield
    finally:
        for original in originals:
            setattr(*original)
