"""The spaces of observations and masks, and the form in which environments hand them out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from flatgym.core.errors import FlatgymError
from flatgym.observations.observer import Observer, View

ONLY_STOP = np.array([0, 0, 1], np.int8)  # the mask where there is no train to ask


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
