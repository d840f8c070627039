"""Checks of users' whole numbers and flags. Those that raise return the value as a plain `int` or `bool`."""

from numbers import Integral
from typing import Any

import numpy as np

from flatgym.core.errors import require


def is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def require_whole(field: str, value: Any, low: int, high: int) -> int:
    require(is_whole(value) and low <= value <= high, field, value, f"a whole number from {low} to {high}")
    return int(value)


def require_seed(seed: Any) -> int:
    require(is_whole(seed) and seed >= 0, "seed", seed, "a whole number, 0 or more")
    return int(seed)


def require_flag(field: str, value: Any) -> bool:
    require(isinstance(value, bool | np.bool_), field, value, "True or False")
    return bool(value)
