"""What a kernel's key covers, beyond the edits that test_jit.py makes in new processes."""

import types

import numpy as np
import pytest

from flatgym.core.fingerprint import fingerprint
from flatgym.core.jit import inline, inner, kernel


def key(source, **names):
    scope = {"inline": inline, "inner": inner, "kernel": kernel, "__name__": "flatgym.example", **names}
    exec(source, scope)
    return fingerprint(scope["main"])


def module(value):
    made = types.ModuleType("flatgym.other")
    made.VALUE = value
    return made


@pytest.mark.parametrize(
    ("expression", "old", "new"),
    [
        ("thing", 1, 1.0),
        ("thing[0][1]", ((1, 2),), ((1, 3),)),
        ("thing[999]", np.zeros(2000), np.eye(2000)[999]),
        ("thing.VALUE", module(1), module(2)),
        ("[thing for _ in range(2)]", 1, 2),
        ("thing(1)", np.int8, np.int16),
        ("thing", np.dtype([("a", "i8")]), np.dtype([("b", "i8")])),
    ],
)
def test_it_covers_each_kind_of_global(expression, old, new):
    source = f"@kernel\ndef main(): return {expression}"
    assert key(source, thing=old) == key(source, thing=old) != key(source, thing=new)


@pytest.mark.parametrize(("old", "new"), [("@inner", "@inline"), ("@inner", "@kernel"), ("step=1", "step=2")])
def test_it_covers_a_callees_options_and_defaults(old, new):
    source = "@inner\ndef count(n, step=1): return n and count(n - step)\n@kernel\ndef main(): return count(4)"
    assert key(source) == key(source) != key(source.replace(old, new))
