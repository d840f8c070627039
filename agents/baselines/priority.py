"""Which train goes first: the criteria of Wälter's Tables 23, 28 and 29, combined as a multi-level order.

Each criterion gives every train a number, and the lowest goes first. A minus sign before its name reverses it.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from flatgym.core.errors import pick, require
from flatgym.core.jit import UNREACHABLE, kernel
from flatgym.engines.world import MOVING, World, cells_to_go
from flatgym.episode.dispatcher import Dispatcher
from flatgym.masks.registry import MaskState, claim, release, search
from flatgym.routing.routes import DispatchState

Criterion = Callable[[Any, np.ndarray], np.ndarray]  # of what it reads, and the trains to rank


class Priority:
    """Criteria by name, as a list or joined by "+". Each later one breaks the ties that those before it leave."""

    def __init__(self, levels: str | Sequence[str], criteria: Mapping[str, Criterion], option: str) -> None:
        names = levels.split("+") if isinstance(levels, str) else levels
        valid = isinstance(names, Sequence) and names and all(isinstance(name, str) for name in names)
        require(valid, option, levels, "one or more names of criteria")
        self._levels = [
            (pick(criteria, name.removeprefix("-"), f"criterion in {option}"), -1 if name.startswith("-") else 1)
            for name in map(str.strip, names)
        ]

    def sort(self, subject: Any, trains: np.ndarray) -> np.ndarray:
        """The trains in order. The lower handle wins the last ties."""
        keys = [sign * criterion(subject, trains) for criterion, sign in reversed(self._levels)]
        return trains[np.lexsort([trains, *keys])]


def cells_by_shortest_path(world: World, trains: np.ndarray) -> np.ndarray:
    cells = np.zeros(len(trains), np.int64)
    _measure_paths(world, trains, cells)
    return cells


def _path(dispatcher: Dispatcher, trains: np.ndarray) -> np.ndarray:
    return cells_by_shortest_path(dispatcher.world, trains)


def _free_path(dispatcher: Dispatcher, trains: np.ndarray) -> np.ndarray:
    cells = np.full(len(trains), UNREACHABLE, np.int64)
    _measure_free_paths(dispatcher.mask_state, dispatcher.world, dispatcher.dispatch, trains, cells)
    return cells


def _pace(dispatcher: Dispatcher, trains: np.ndarray) -> np.ndarray:
    return dispatcher.world.services["pace"][trains]


def _fellows(summary: str, by_heading: bool, dispatcher: Dispatcher, trains: np.ndarray) -> np.ndarray:
    """Table 29: the other trains that have yet to leave the same start. More of them, or faster ones, go first."""
    world = dispatcher.world
    starts, waiting = world.services["start"], world.trains["state"] < MOVING
    places = starts if by_heading else world.nodes["resource"][starts]
    together = (places[trains, None] == places) & waiting & waiting[trains, None]
    together[np.arange(len(trains)), trains] = False
    count, speeds = together.sum(axis=1), np.broadcast_to(1 / world.services["pace"], together.shape)
    if summary == "count":
        return -count
    if summary == "mean":
        return -speeds.sum(axis=1, where=together) / np.maximum(count, 1)
    extreme = speeds.min(axis=1, where=together, initial=1) if summary == "min" else (speeds * together).max(axis=1)
    return -extreme * (count > 0)


_SUMMARIES = {"count": "count", "speed": "mean", "min-speed": "min", "max-speed": "max"}
CRITERIA: dict[str, Criterion] = {
    "handle": lambda dispatcher, trains: trains,
    "status": lambda dispatcher, trains: 1 * (dispatcher.world.trains["state"][trains] < MOVING),
    "speed": _pace,
    "path": _path,
    "free-path": _free_path,
    "steps": lambda dispatcher, trains: _path(dispatcher, trains) * _pace(dispatcher, trains),
    "free-steps": lambda dispatcher, trains: _free_path(dispatcher, trains) * _pace(dispatcher, trains),
    **{f"start-{name}": partial(_fellows, summary, False) for name, summary in _SUMMARIES.items()},
    **{f"heading-{name}": partial(_fellows, summary, True) for name, summary in _SUMMARIES.items()},
}


@kernel
def _measure_paths(world: World, trains: np.ndarray, cells: np.ndarray) -> None:
    for index in range(len(trains)):
        cells[index] = cells_to_go(world, trains[index])


@kernel
def _measure_free_paths(
    mask_state: MaskState, world: World, dispatch: DispatchState, trains: np.ndarray, cells: np.ndarray
) -> None:
    for index in range(len(trains)):
        release(mask_state, world, dispatch, trains[index])
        for side in range(2):
            length = search(mask_state, world, dispatch, trains[index], side, dispatch.offered[side])
            if length > 0:
                cells[index] = min(cells[index], length - 1)
        claim(mask_state, world, dispatch, trains[index])
