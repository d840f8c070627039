"""Checked values out of an unpacked save, which may hold anything anywhere."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from flatgym.core.errors import FlatgymError
from flatgym.rail.network import HEADINGS
from flatgym.scenarios.io.unpacking import from_numpy, kind_of


def number(value: Any, field: str, low: float = 0, high: float = math.inf) -> Any:
    value = from_numpy(value)
    if kind_of(value) == "Fraction":
        parts = value.arguments[0].split("/") if len(value.arguments) == 1 else value.arguments  # Python 3.10's form
        value = Fraction(*map(int, parts))
    if not isinstance(value, int | float | Fraction):
        raise FlatgymError(f"{field} must be a number, not a {kind_of(value)}")
    if not low <= value <= high:
        raise FlatgymError(f"{field} must be from {low:,} to {high:,}, not {float(value):,.10g}")
    return value


def whole(value: Any, field: str, low: float = 0, high: float = math.inf) -> int:
    found = number(value, field, low, high)
    if found != int(found):
        raise FlatgymError(f"{field} must be a whole number, not {float(found)}")
    return int(found)


def member(value: Any, field: str, names: Sequence[str]) -> int:
    """The number of an enum's member, which Pythons save by its name or by its value."""
    if kind_of(value) == "getattr":
        return names.index(value.arguments[1].lower())
    is_enum = kind_of(value) in ("Grid4TransitionsEnum", "TrainState")
    return whole(value.arguments[0] if is_enum else value, field, 0, len(names) - 1)


def heading(value: Any) -> int:
    return member(value, "a heading", list(HEADINGS))


def items(value: Any, field: str, most: int) -> Sequence[Any]:
    """The members of a list, a tuple, a named tuple, a set or an array."""
    value = from_numpy(value)
    if kind_of(value) in ("Agent", "MalfunctionParameters", "MalfunctionProcessData"):
        value = value.arguments
    elif kind_of(value) in ("set", "frozenset"):
        value = list(value if isinstance(value, set | frozenset) else value.arguments[0])
    if not isinstance(value, list | tuple | np.ndarray):
        raise FlatgymError(f"{field} must be a list, not a {kind_of(value)}")
    if len(value) > most:
        raise FlatgymError(f"{field}: {len(value):,} are more than the limit of {most:,}")
    return value.tolist() if isinstance(value, np.ndarray) and value.ndim == 1 else list(value)


def random_state(value: Any) -> Any:
    if value is None:
        return None
    _, keys, position, *_ = value
    words = [whole(key, "a random state", 0, 2**32 - 1) for key in items(keys, "a random state", 624)]
    if len(words) != 624 or not any(words):
        raise FlatgymError("its random state is damaged")
    return "MT19937", np.array(words, np.uint32), whole(position, "a random state's position", 0, 624)
