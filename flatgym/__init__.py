"""Train rescheduling on Flatland: environments, planners and learners.

docs/architecture.md lists what is public. Names load on first use, which keeps `import flatgym` quick.
Importing registers `flatgym/Dispatch-v0` with Gymnasium and `flatgym/trains-v0` with PettingZoo.
"""

import importlib
from pathlib import Path
from typing import Any

import gymnasium
import pettingzoo

__version__ = "0.1.0"

# In a checkout, agents/ and wrappers/ lie beside this folder instead of inside it.
_checkout = Path(__file__).parent.parent
if not (_checkout / "flatgym" / "agents").is_dir():
    __path__.append(str(_checkout))

_HOMES = {
    "FlatgymError": "flatgym.core.errors",
    "Reward": "flatgym.rewards.terms",
    "Scenario": "flatgym.scenarios.config",
    "DrawnTrain": "flatgym.scenarios.drawn",
    "drawn_scenario": "flatgym.scenarios.drawn",
    "RewardFacts": "flatgym.rewards.terms",
    "cache_folder": "flatgym.core.storage",
    "env": "flatgym.wrappers.pettingzoo.aec",
    "parallel_env": "flatgym.wrappers.pettingzoo.parallel",
    "vector_env": "flatgym.wrappers.gymnasium.vector",
    "sb3_env": "flatgym.wrappers.sb3",
    "rllib_env": "flatgym.wrappers.rllib",
    "to_geometric": "flatgym.observations.geometric",
    "policy": "flatgym.agents.registry",
}
__all__ = [name for name in _HOMES if name not in ("sb3_env", "rllib_env")]  # `import *` must not need the extras
_SUBMODULES = ("agents", "rail", "rendering", "rewards", "wrappers")  # those that the manual names after `flatgym.`

gymnasium.register(
    "flatgym/Dispatch-v0",
    entry_point="flatgym.wrappers.gymnasium.single:DispatchEnv",
    vector_entry_point="flatgym.wrappers.gymnasium.vector:DispatchVectorEnv",
    order_enforce=False,  # the env checks its own use, and unwrapped it shows `action_masks`
    disable_env_checker=True,
)
pettingzoo.register("aec", "flatgym/trains-v0", entry_point="flatgym.wrappers.pettingzoo.aec:env")
pettingzoo.register("parallel", "flatgym/trains-v0", entry_point="flatgym.wrappers.pettingzoo.parallel:parallel_env")


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"flatgym.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'flatgym' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
