"""What users hand to an environment, checked: arguments, options and actions."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from flatgym.core.checks import require_flag
from flatgym.core.errors import FlatgymError, pick, require
from flatgym.episode.episode import EnvConfig
from flatgym.observations.observer import Observer

DEFAULT_SCENARIO = "flatland3/0"
CHOICES = ("left", "right", "stop")
ACTIONS = ("nothing", "left", "forward", "right", "stop")  # Flatland's

MAX_ENVS = 16_384
MAX_TRAINS_IN_ALL = 1_000_000  # over the episodes of a vector
MAX_OBSERVED = 2**30  # numbers in the observations of one step


def refuse_unknown(environment: type, unknown: Mapping[str, Any]) -> None:
    """Python's own TypeError would not list the arguments that there are."""
    for name in unknown:
        parameters = inspect.signature(environment).parameters.values()
        pick({known.name: known for known in parameters if known.kind != known.VAR_KEYWORD}, name, "argument")


def checked_num_envs(num_envs: Any) -> int:
    require(isinstance(num_envs, int | np.integer) and num_envs > 0, "num_envs", num_envs, "a whole number above 0")
    require(num_envs <= MAX_ENVS, "num_envs", num_envs, f"at most {MAX_ENVS:,}")
    return int(num_envs)


def require_room(num_envs: int, config: EnvConfig, observed_trains: int = 1, field: str = "num_envs") -> None:
    """Refuses a vector whose trains or observations would not fit in memory, before any episode is made."""
    most = min(
        MAX_TRAINS_IN_ALL // config.source.bounds.trains, MAX_OBSERVED // (observed_trains * config.observer.size)
    )
    require(num_envs <= most, field, num_envs, f"at most {most:,} with this scenario and observation")


def require_observable(trains: int, observer: Observer) -> None:
    """Refuses an observation that would not fit in memory if every train got one in each step."""
    if trains * observer.size > MAX_OBSERVED:
        raise FlatgymError(
            f"an observation of {observer.size:,} numbers for each of {trains:,} trains is above the limit of"
            f" {MAX_OBSERVED:,} in one step; choose a smaller observation, or flatgym/Dispatch-v0"
        )


def read_options(options: Any) -> Mapping[str, Any]:
    """The options of `reset`. Unknown ones pass, as they may be meant for a wrapper."""
    require(options is None or isinstance(options, Mapping), "options", options, "a dict")
    return options or {}


def wants_resume(options: Any) -> bool:
    return require_flag("the option resume", read_options(options).get("resume", False))


def checked_action(action: Any, names: tuple[str, ...], owner: str = "") -> int:
    """Whole numbers pass in any wrapping: NumPy's, a tensor's, an array of one, or Flatland's enum."""
    value = getattr(action, "value", action)
    if hasattr(value, "item") and np.prod(np.shape(value)) == 1:
        value = value.item()
    if isinstance(value, int) and 0 <= value < len(names):
        return int(value)
    shown = value if isinstance(value, int | float) else action
    choices = ", ".join(f"{number} {name}" for number, name in enumerate(names))
    raise FlatgymError(" ".join(f"unknown action {shown!r}{owner and ' for '}{owner}; choose from {choices}".split()))


def require_episode(running: object) -> None:
    if not running:
        raise FlatgymError("no episode is running; call reset()")
