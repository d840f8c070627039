"""What users hand to an environment, checked: arguments, seeds and actions."""

import inspect
from typing import Any

import numpy as np

from flatgym.core.checks import require_seed
from flatgym.core.errors import FlatgymError, pick
from flatgym.episode.episode import EnvConfig
from flatgym.scenarios.sources import Source

DEFAULT_SCENARIO = "flatland3/0"
CHOICES = ("left", "right", "stop")
ACTIONS = ("nothing", "left", "forward", "right", "stop")  # Flatland's


def read_config(scenario: Any, settings: dict[str, Any], own: tuple[str, ...]) -> EnvConfig:
    """`own` names the arguments that the environment has already taken out of `settings`."""
    for name in settings:
        pick(dict.fromkeys([*inspect.signature(EnvConfig).parameters, *own]), name, "argument")
    return EnvConfig(scenario, **settings)


class Seeds:
    """The seeds of one environment's episodes. A seed given to `reset` names an episode, and settles those after it."""

    def __init__(self, source: Source) -> None:
        self._random: np.random.Generator | None = None  # made on first use, so that copies of a new env differ
        self._as_set_up = source.has_own_episode  # its first episode needs no seed

    def next(self, seed: int | None = None) -> int | None:
        as_set_up, self._as_set_up = self._as_set_up, False
        if seed is not None:
            self._random = np.random.default_rng(require_seed(seed))
            return int(seed)
        self._random = self._random or np.random.default_rng()
        return None if as_set_up else int(self._random.integers(2**32))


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
