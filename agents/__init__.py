"""Planners, learners, and the loops that train and evaluate them."""

import importlib
from functools import partial
from typing import Any

_SUBMODULES = ("optimal", "policy")  # those that the manual names after `flatgym.agents.`


def __getattr__(name: str) -> Any:
    """`flatgym.agents.lns()` is `flatgym.policy("lns")`, for Flatland's commands, which take a dotted name."""
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    from flatgym.agents.registry import POLICIES, policy

    if (known := name.replace("_", "-")) not in POLICIES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}; its policies: {', '.join(POLICIES)}")
    return partial(policy, known)
