"""numba refuses a write to a read-only array, but not to a field of one of its records. This adds that check."""

import contextlib
import functools
from typing import Any

import numba
import numpy as np


@functools.cache
def refuse_writes(rows: tuple[np.dtype, ...], owner: str) -> None:
    """From now on, only the module `owner` can compile an assignment to a field of such a record."""
    guarded = {numba.from_dtype(row) for row in rows}
    with contextlib.suppress(ImportError, AttributeError):  # another numba; the records are copies in any case
        from numba.core import ir, rewrites

        @rewrites.register_rewrite("after-inference")
        class RefuseWrites(rewrites.Rewrite):
            def match(self, function: Any, block: Any, kinds: Any, calls: Any) -> bool:
                if function.func_id.modname != owner:
                    for write in block.find_insts((ir.SetAttr, ir.SetItem, ir.StaticSetItem)):
                        if kinds[write.target.name] in guarded:
                            raise numba.TypingError("the state is read-only", write.loc)
                return False
