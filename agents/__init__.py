"""Planners, learners, and the loops that train and evaluate them."""

from collections.abc import Callable
from functools import partial
from typing import Any


def __getattr__(name: str) -> Callable[..., Any]:
    """`flatgym.agents.lns()` is `flatgym.policy("lns")`, for Flatland's commands, which take a dotted name."""
    from flatgym.agents.registry import POLICIES, policy

    if (known := name.replace("_", "-")) not in POLICIES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}; its policies: {', '.join(POLICIES)}")
    return partial(policy, known)
