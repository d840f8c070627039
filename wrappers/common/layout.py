"""The spaces of observations and masks, and the form in which environments hand them out."""

import functools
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
        if self.plain_box:
            return list(batched)
        if len(batched) == 2:  # the usual case, which a dict display builds twice as fast
            return [{"observation": row, "action_mask": mask} for row, mask in zip(*batched.values(), strict=True)]
        return split(batched)

    def blanks(self, masks: np.ndarray) -> list[Any]:
        """Observations of zeros, for masks that allow one choice each. Their arrays are shared, and so read-only."""
        if self.plain_box:
            return [self._blanks[0]["observation"]] * len(masks)
        return [self._blanks[choice].copy() for choice in masks.argmax(axis=1).tolist()]

    @functools.cached_property
    def _blanks(self) -> list[dict[str, Any]]:
        zeros = {name: _nearest_to_zero(space) for name, space in self.observer.spaces().items()}
        return [{**zeros, "action_mask": np.broadcast_to(mask, 3)} for mask in np.eye(3, dtype=np.int8)]


def _nearest_to_zero(space: spaces.Space) -> np.ndarray | None:
    if not isinstance(space, spaces.Box):
        return None
    return np.broadcast_to(np.clip(0, space.low, space.high).astype(space.dtype), space.shape)  # which is read-only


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
