"""What every observation has in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from flatgym.core.errors import FlatgymError
from flatgym.core.jit import inline
from flatgym.engines.world import World
from flatgym.scenarios.sources import Bounds

View = Any  # an observation's NamedTuple of settings and scratch arrays, for one episode

UNBOUNDED = float(np.finfo(np.float32).max)  # the bound of a space that has none; checkers warn of infinity
MAX_VALUES = 2**30  # in the observations of one step, which then take 4 GiB


class Partition(NamedTuple):
    """The columns that describe the train, and those that describe each side, in matching order."""

    shared: np.ndarray
    left: np.ndarray
    right: np.ndarray


class Observer(ABC):
    """The layout of one kind of observation. A row begins with the facts of `facts.py` if `has_facts`."""

    size: int  # of a row
    row_type: Any = np.float32
    shared_size = 0  # values that `unpack` takes from each view
    has_facts = True
    is_builtin = True  # and not a user's function or ObservationBuilder
    is_compiled = True  # `write_row` writes the whole row, with no help from Python
    partition: Partition | None = None
    reads_views = False  # part of the observation is in the view, for all trains at once

    def __init__(self, bounds: Bounds) -> None:
        self.bounds = bounds

    @abstractmethod
    def new_view(self, world: World) -> View:
        """The view's class picks the kernel in `registry.write_view`."""

    def new_rows(self, count: int, views: int | None = None) -> np.ndarray:
        """Room for `count` observations, each from an episode of its own unless there are fewer `views`."""
        values = count * self.size + (count if views is None else views) * self.shared_size
        if values > MAX_VALUES:
            raise FlatgymError(
                f"the {count:,} observations of a step would hold {values:,} values, and the limit is {MAX_VALUES:,}; "
                "choose a smaller observation, or fewer trains or environments"
            )
        return np.zeros((count, self.size), self.row_type)

    def spaces(self) -> dict[str, spaces.Box]:
        return {"observation": spaces.Box(-1.0, 1.0, (self.size,), np.float32)}

    def unpack(self, rows: np.ndarray, views: Sequence[View] = ()) -> dict[str, np.ndarray]:
        """Rows as batches of the arrays in `spaces`. `views` holds the view that wrote each row, or the one for all."""
        return {"observation": rows}


@inline
def squash(value: float) -> float:
    """Into (-1, 1), keeping the sign and the order; 1 becomes a half."""
    return value / (1.0 + abs(value))


@inline
def put(row: np.ndarray, start: int, features: tuple[float, ...]) -> int:
    """Write a NamedTuple of floats into a row. Returns where the next one goes."""
    for index in range(len(features)):
        row[start + index] = features[index]
    return start + len(features)
