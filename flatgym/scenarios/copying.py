"""Faithful pickles and deep copies of an environment, whatever RailEnv or function of the user's it holds.

A RailEnv survives neither by itself: its effects generators save too little, so a copy gets other malfunctions, and its
rewards and generators hold lambdas.
"""

import io
import pickle
import sys
from typing import Any

import cloudpickle

_FORGETFUL = (  # Flatland's classes whose `__getstate__` drops attributes
    ("flatland.core.effects_generator", "EffectsGenerator"),
    ("flatland.envs.step_utils.speed_counter", "SpeedCounter"),
)


class Copyable:
    """The outermost of these in an environment pickles all the rest in one go, so that what is shared stays shared."""

    def __reduce__(self) -> tuple[Any, ...]:
        packed = io.BytesIO()
        _Pickler(packed).dump(self)
        return pickle.loads, (packed.getvalue(),)


def shallow_copy(item: Any) -> Any:
    """`copy.copy` would go through the item's own way of pickling."""
    other = _blank(type(item))
    _fill(other, vars(item))
    return other


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        # There is no object of a class whose module has not been imported, and Flatland is slow to import.
        self.whole = Copyable, *(getattr(sys.modules[home], name) for home, name in _FORGETFUL if home in sys.modules)

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, self.whole):
            return _blank, (type(item),), vars(item), None, None, _fill
        return super().reducer_override(item)


def _blank(kind: type) -> Any:
    return object.__new__(kind)


def _fill(item: Any, attributes: dict[str, Any]) -> None:
    vars(item).update(attributes)
