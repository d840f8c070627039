"""Train rescheduling on Flatland: environments, planners and learners.

The names in `__all__` are the public interface. They load on first use, which keeps `import flatgym` quick.
"""

import importlib
from pathlib import Path
from typing import Any

__version__ = "0.1.0"

# In a checkout, agents/ and wrappers/ lie beside this folder instead of inside it.
_checkout = Path(__file__).parent.parent
if not (_checkout / "flatgym" / "agents").is_dir():
    __path__.append(str(_checkout))

_HOMES = {
    "FlatgymError": "flatgym.errors",
    "Reward": "flatgym.rewards",
    "Scenario": "flatgym.scenarios.config",
    "DrawnTrain": "flatgym.scenarios.drawn",
    "drawn_scenario": "flatgym.scenarios.drawn",
    "policy": "flatgym.agents.registry",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'flatgym' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
