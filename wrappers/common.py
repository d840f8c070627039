"""What the environments have in common: their arguments, spaces, seeds, action checks and statistics."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from flatgym.checks import require_seed
from flatgym.errors import FlatgymError, pick
from flatgym.game import Rules
from flatgym.observations.observer import Observer, View
from flatgym.scenarios.sources import RailEnvSource, Source
from flatgym.world import DONE, World

DEFAULT_SCENARIO = "flatland3/0"
CHOICES = ("left", "right", "stop")
ACTIONS = ("nothing", "left", "forward", "right", "stop")  # Flatland's
ONLY_STOP = np.array([0, 0, 1], np.int8)  # the mask where there is no train to ask


def read_rules(scenario: Any, settings: dict[str, Any], own: tuple[str, ...]) -> Rules:
    """`own` names the arguments that the environment has already taken out of `settings`."""
    for name in settings:
        pick(dict.fromkeys([*inspect.signature(Rules).parameters, *own]), name, "argument")
    return Rules(scenario, **settings)


def mask_space(size: int) -> spaces.Box:
    return spaces.Box(0, 1, (size,), np.int8)


class Layout:
    """How rows and masks are handed out: as a flat dict, or as a plain Box with the mask left to the info."""

    def __init__(self, observer: Observer, plain_box: bool) -> None:
        self.observer, self.plain_box = observer, plain_box
        parts = observer.spaces()
        if plain_box and list(parts) != ["observation"]:
            raise FlatgymError(f"plain_box needs an observation of one array, but this has {', '.join(parts)}")
        self.space = parts["observation"] if plain_box else spaces.Dict({**parts, "action_mask": mask_space(3)})

    def batched(self, rows: np.ndarray, masks: np.ndarray, views: Sequence[View]) -> Any:
        parts = self.observer.unpack(rows, views)
        return parts["observation"] if self.plain_box else {**parts, "action_mask": masks}

    def each(self, rows: np.ndarray, masks: np.ndarray, views: Sequence[View]) -> list[Any]:
        batched = self.batched(rows, masks, views)
        return list(batched) if self.plain_box else split(batched)


def split(columns: dict[str, Any]) -> list[dict[str, Any]]:
    """A dict of sequences as a list of dicts."""
    count = len(next(iter(columns.values())))
    # A broadcast column, such as the graph that all trains see, need not be indexed for each.
    shared = {key: column[0] for key, column in columns.items() if count and getattr(column, "strides", [1])[0] == 0}
    rows = [shared.copy() for _ in range(count)]
    for key, column in columns.items():
        if key not in shared:
            for row, value in zip(rows, column, strict=False):
                row[key] = value
    return rows


class Seeds:
    """The seeds of one environment's episodes. A seed given to `reset` names an episode, and settles those after it."""

    def __init__(self, source: Source) -> None:
        self._random: np.random.Generator | None = None  # made on first use, so that copies of a new env differ
        self._as_set_up = isinstance(source, RailEnvSource)  # its first episode needs no seed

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


def statistics(world: World) -> dict[str, float]:
    """`score` is Flatland's normalised reward, whatever the environment pays. The next three are shares of trains."""
    trains, clock = world.trains, world.clock[0]
    arrived = trains["state"] == DONE
    return {
        "score": 1 + float(trains["total_reward"].mean() / clock["limit"]),
        "arrived": float(arrived.mean()),
        "on_time": float((arrived & (trains["arrival"] <= world.services["latest_arrival"])).mean()),
        "deadlocked": float(trains["deadlocked"].mean()),
        "steps": int(clock["time"]),
        "trains": len(trains),
    }
