"""The table of policy names."""

import importlib
import inspect
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flatgym.core.checks import require_flag
from flatgym.core.errors import FlatgymError, require

if TYPE_CHECKING:
    from flatgym.agents.bridge import FlatlandPolicy
    from flatgym.agents.policy import Policy

WEIGHTS = Path(__file__).parent / "weights"
SHIPPED = tuple(sorted(file.parent.name for file in WEIGHTS.glob("*/best.safetensors")))
_LEARNED = "learners.policy", "load_policy"

# A module, a maker in it, and the maker's first arguments. Modules load on first use, which keeps --help quick.
POLICIES: dict[str, tuple[Any, ...]] = {
    "idle": ("baselines.rules", "Idle"),
    "random": ("baselines.rules", "RandomChoices"),
    "shortest-path": ("baselines.rules", "AlwaysGo", "valid"),
    "uncontested": ("baselines.rules", "Uncontested"),
    "cpr": ("baselines.rules", "AlwaysGo", "cpr"),
    "slots": ("baselines.rules", "AlwaysGo", "slots"),
    "rebooking": ("baselines.rules", "AlwaysGo", "rebooking"),
    "net-gain": ("baselines.rules", "NetGain"),
    "pp": ("baselines.planners.policies", "Prioritized"),
    "lns": ("baselines.planners.policies", "Lns"),
    **{
        name: ("baselines.optimal.policy", "Optimal", name)
        for name in ("cbs", "cbs-corridor", "od-id", "anytime", "milp")
    },
    **{name: (*_LEARNED, WEIGHTS / name) for name in SHIPPED},
}


def new_policy(name: str | os.PathLike, /, trust_code: bool = False, **options: Any) -> "Policy":
    require(isinstance(name, str | os.PathLike), "policy", name, "a name or a run folder")
    name = os.fspath(name)
    if name not in POLICIES and not os.path.exists(name):  # noqa: PTH110 (Path raises on a very long name)
        raise FlatgymError(f"unknown policy {name!r}; give a run folder or choose from {', '.join(POLICIES)}")
    module, maker, *arguments = POLICIES.get(name) or (*_LEARNED, Path(name))
    make = getattr(importlib.import_module(f"flatgym.agents.{module}"), maker)
    require_flag("trust_code", trust_code)
    if trust_code and name not in POLICIES:
        options["trust_code"] = True
    try:
        inspect.signature(make).bind(*arguments, **options)
    except TypeError as error:
        known = ", ".join(list(inspect.signature(make).parameters)[len(arguments) :]) or "none"
        raise FlatgymError(f"policy {name!r} {error}; its options: {known}") from None
    return make(*arguments, **options)


def policy(name: str | os.PathLike, *, trust_code: bool = False, **options: Any) -> "FlatlandPolicy":
    """A built-in policy or a trained run, as a Flatland `RailEnvPolicy` whose observation is the `RailEnv` itself.

    Args:
        name: A policy's name, such as `"lns"`, or the path of a run folder or checkpoint.
        trust_code: Import the user's own observation or network that the run names. Without it, such a run is refused.
        **options: The policy's own, such as `rounds=200` for `"lns"`.

    Returns:
        A policy to call with `act_many(handles, [env] * len(handles))` at every step.
    """
    from flatgym.agents.bridge import FlatlandPolicy  # Flatland is slow to import

    return FlatlandPolicy(new_policy(name, trust_code, **options))
