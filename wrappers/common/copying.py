"""Faithful pickles and deep copies of an environment, whatever RailEnv or function of the user's it holds.

A RailEnv survives neither by itself: its effects generators save too little, so a copy gets other malfunctions, and its
rewards and generators hold lambdas.
"""

import io
import pickle
import sys
from typing import Any

import cloudpickle


class Copyable:
    """The outermost of these in an environment pickles all the rest in one go, so that what is shared stays shared."""

    def __reduce__(self) -> tuple[Any, ...]:
        packed = io.BytesIO()
        _Pickler(packed).dump(self)
        return pickle.loads, (packed.getvalue(),)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        effects = sys.modules.get("flatland.core.effects_generator")  # there are none unless it has been imported
        if isinstance(item, Copyable) or (effects and isinstance(item, effects.EffectsGenerator)):
            return _blank, (type(item),), vars(item), None, None, _fill
        return super().reducer_override(item)


def _blank(kind: type) -> Any:
    return object.__new__(kind)


def _fill(item: Any, attributes: dict[str, Any]) -> None:
    vars(item).update(attributes)
