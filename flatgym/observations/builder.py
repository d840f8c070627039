"""A user's own Flatland ObservationBuilder as an observation."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from flatgym.core.errors import pick, require
from flatgym.engines.engine import FlatlandEngine
from flatgym.engines.world import World
from flatgym.observations.observer import UNBOUNDED, Observer, View
from flatgym.scenarios.sources import Source


def is_builder(observation: Any) -> bool:
    if isinstance(observation, str) or callable(observation):
        return False
    from flatland.core.env_observation_builder import ObservationBuilder  # Flatland is slow to import

    return isinstance(observation, ObservationBuilder)


class AnyObject(spaces.Space):
    """The space of observations that are no arrays, such as Flatland's trees of nodes. It cannot be sampled."""

    def contains(self, x: Any) -> bool:
        return True

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AnyObject)

    def __repr__(self) -> str:
        return "AnyObject()"


class BuilderObserver(Observer):
    """Numbers and arrays become float32 in a Box. Anything else is passed on as it is.

    The Box is the option `space`, or else an unbounded one in the shape of a first observation.
    """

    has_facts = False
    is_builtin = False
    is_compiled = False

    def __init__(self, builder: Any, source: Source, options: Mapping[str, Any]) -> None:
        super().__init__(source.bounds)
        for name in options:
            pick({"space": None}, name, "option of an ObservationBuilder")
        self.builder = builder
        self.space = options["space"] if options else _guess_space(builder, source)
        require(not options or isinstance(self.space, spaces.Box), "the option space", self.space, "a Box")
        self.row_type = np.float32 if isinstance(self.space, spaces.Box) else np.object_
        if isinstance(self.space, spaces.Box):
            self.space = spaces.Box(self.space.low.astype(np.float32), self.space.high.astype(np.float32))
        self.size = int(np.prod(self.space.shape or 1))

    def new_view(self, world: World) -> None:
        return None

    def spaces(self) -> dict[str, Any]:
        return {"observation": self.space}

    def pack(self, observations: list[Any]) -> np.ndarray:
        rows = self.new_rows(len(observations))
        for row, observation in zip(rows, observations, strict=True):
            if isinstance(self.space, AnyObject):
                row[0] = observation
            elif observation is not None:  # which builders give for a train that has arrived
                values, shape = np.atleast_1d(observation), self.space.shape
                require(values.shape == shape, "the shape of an ObservationBuilder's result", values.shape, str(shape))
                row[:] = np.nan_to_num(values.astype(np.float32)).ravel()
        return rows

    def unpack(self, rows: np.ndarray, views: Sequence[View] = ()) -> dict[str, np.ndarray]:
        return {"observation": rows.reshape(len(rows), *(self.space.shape or ()))}


def _guess_space(builder: Any, source: Source) -> spaces.Space:
    probe, rail_env = copy.deepcopy(builder), FlatlandEngine(source.draw(None)).rail_env
    probe.reset(rail_env)
    observations = probe.get_many(rail_env.get_agent_handles()).values()
    first: Any = next((observation for observation in observations if observation is not None), None)
    numbers = int | float | np.number
    is_array = isinstance(first, np.ndarray) and first.dtype.kind in "biuf"
    is_list = type(first) in (list, tuple) and all(isinstance(item, numbers) for item in first)
    if is_array or is_list or isinstance(first, numbers):
        return spaces.Box(-UNBOUNDED, UNBOUNDED, np.atleast_1d(first).shape, np.float32)
    return AnyObject()
