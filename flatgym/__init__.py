"""Train rescheduling on Flatland: environments, planners and learners.

docs/architecture.md lists what is public. Names load on first use, which keeps `import flatgym` quick.
Importing registers `flatgym/Dispatch-v0` with Gymnasium and `flatgym/trains-v0` with PettingZoo.
"""

import importlib
import os
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

# The installed commands run this file before any line of their own. Ctrl-C during its imports must show no traceback.
_is_command = Path(sys.argv[0] if sys.argv else "").stem in ("flatgym-train", "flatgym-evaluate")
if _is_command and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, lambda *_: os._exit(130))

import gymnasium  # noqa: E402
import pettingzoo  # noqa: E402

__version__ = "0.2.0"

# In a checkout, agents/ and wrappers/ lie beside this folder instead of inside it.
_checkout = Path(__file__).parent.parent
if not (_checkout / "flatgym" / "agents").is_dir():
    __path__.append(str(_checkout))

# Each public name stands twice: here with its module, and below for editors and type checkers.
_HOMES = {
    "FlatgymError": "flatgym.core.errors",
    "Reward": "flatgym.rewards.terms",
    "Scenario": "flatgym.scenarios.config",
    "Timetables": "flatgym.scenarios.timetables.settings",
    "DrawnTrain": "flatgym.scenarios.drawn",
    "drawn_scenario": "flatgym.scenarios.drawn",
    "RewardFacts": "flatgym.rewards.terms",
    "State": "flatgym.observations.state",
    "Routes": "flatgym.observations.state",
    "FACT_NAMES": "flatgym.observations.facts",
    "cache_folder": "flatgym.core.storage",
    "env": "flatgym.wrappers.pettingzoo.aec",
    "parallel_env": "flatgym.wrappers.pettingzoo.parallel",
    "vector_env": "flatgym.wrappers.gymnasium.vector",
    "sb3_env": "flatgym.wrappers.sb3",
    "sb3_trains_env": "flatgym.wrappers.sb3",
    "rllib_env": "flatgym.wrappers.rllib",
    "to_geometric": "flatgym.observations.geometric",
    "policy": "flatgym.agents.registry",
    "as_policy": "flatgym.agents.function_policy",
    "evaluate": "flatgym.agents.experiments.evaluation.api",
}
_SUBMODULES = ("agents", "rail", "rendering", "rewards", "wrappers")  # those that the manual names after `flatgym.`

if TYPE_CHECKING:
    from flatgym import agents as agents
    from flatgym import rail as rail
    from flatgym import rendering as rendering
    from flatgym import rewards as rewards
    from flatgym import wrappers as wrappers
    from flatgym.agents.experiments.evaluation.api import evaluate as evaluate
    from flatgym.agents.function_policy import as_policy as as_policy
    from flatgym.agents.registry import policy as policy
    from flatgym.core.errors import FlatgymError as FlatgymError
    from flatgym.core.storage import cache_folder as cache_folder
    from flatgym.observations.facts import FACT_NAMES as FACT_NAMES
    from flatgym.observations.geometric import to_geometric as to_geometric
    from flatgym.observations.state import Routes as Routes
    from flatgym.observations.state import State as State
    from flatgym.rewards.terms import Reward as Reward
    from flatgym.rewards.terms import RewardFacts as RewardFacts
    from flatgym.scenarios.config import Scenario as Scenario
    from flatgym.scenarios.drawn import DrawnTrain as DrawnTrain
    from flatgym.scenarios.drawn import drawn_scenario as drawn_scenario
    from flatgym.scenarios.timetables.settings import Timetables as Timetables
    from flatgym.wrappers.gymnasium.vector import vector_env as vector_env
    from flatgym.wrappers.pettingzoo.aec import env as env
    from flatgym.wrappers.pettingzoo.parallel import parallel_env as parallel_env
    from flatgym.wrappers.rllib import rllib_env as rllib_env
    from flatgym.wrappers.sb3 import sb3_env as sb3_env
    from flatgym.wrappers.sb3 import sb3_trains_env as sb3_trains_env
else:
    __all__ = [name for name in _HOMES if not name.startswith(("sb3_", "rllib_"))]  # `import *` must need no extra

    def __getattr__(name: str) -> Any:
        if name in _SUBMODULES:
            return importlib.import_module(f"flatgym.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'flatgym' has no attribute {name!r}")
        return getattr(importlib.import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return sorted(__all__)


gymnasium.register(
    "flatgym/Dispatch-v0",
    entry_point="flatgym.wrappers.gymnasium.single:DispatchEnv",
    vector_entry_point="flatgym.wrappers.gymnasium.vector:DispatchVectorEnv",
    order_enforce=False,  # the env checks its own use, and unwrapped it shows `action_masks`
    disable_env_checker=True,
)
pettingzoo.register("aec", "flatgym/trains-v0", entry_point="flatgym.wrappers.pettingzoo.aec:env")
pettingzoo.register("parallel", "flatgym/trains-v0", entry_point="flatgym.wrappers.pettingzoo.parallel:parallel_env")
