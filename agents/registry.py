"""The table of policy names."""

import os
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from flatgym.agents.policy import Policy
from flatgym.agents.rules import AlwaysGo, Idle, RandomChoices
from flatgym.errors import pick

if TYPE_CHECKING:
    from flatgym.agents.bridge import FlatlandPolicy

POLICIES: dict[str, Callable[..., Policy]] = {
    "idle": Idle,
    "random": RandomChoices,
    "shortest-path": partial(AlwaysGo, "valid"),
    "cpr": partial(AlwaysGo, "cpr"),
    "slots": partial(AlwaysGo, "slots"),
}


def new_policy(name: str | os.PathLike, **options: Any) -> Policy:
    return pick(POLICIES, os.fspath(name), "policy")(**options)


def policy(name: str | os.PathLike, **options: Any) -> "FlatlandPolicy":
    """A policy, by name or run folder, as a Flatland `RailEnvPolicy` whose observation is the RailEnv."""
    from flatgym.agents.bridge import FlatlandPolicy  # Flatland is slow to import

    return FlatlandPolicy(new_policy(name, **options))
