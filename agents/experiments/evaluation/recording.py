"""An episode as plain lists, which the report's script replays."""

from typing import Any

import numpy as np

from flatgym.core.jit import NONE
from flatgym.engines.world import World, now
from flatgym.rail.network import Network
from flatgym.rendering import scene


class Recording:
    """Call `add` after every step. It keeps only changes."""

    def __init__(self, network: Network, world: World) -> None:
        self.network, self.world = network, world
        self._last = np.array([(NONE, scene.Status.ABSENT)] * len(world.trains))
        self._events: list[list[list[int]]] = [[] for _ in world.trains]

    def add(self, world: World) -> None:
        seen = np.stack([world.trains["node"], scene.statuses(world)], axis=1)
        for train in np.flatnonzero((seen != self._last).any(axis=1)):
            self._events[train].append([int(now(world)), *seen[train].tolist()])
        self._last = seen

    def data(self) -> dict[str, Any]:
        """The `stage` is the same for every policy. A train's `events` are each a step, a node and a status."""
        world, network = self.world, self.network
        cells = np.argwhere(network.grid)[:, ::-1]
        targets = world.serves[world.legs["goal"][world.services["last_leg"]]]
        stage = {
            "box": [*(cells.min(axis=0) - 1).tolist(), *(np.ptp(cells, axis=0) + 3).tolist()],
            "track": "".join(map(_path, scene.pieces(network))),
            "poses": scene.poses(network).tolist(),
            "resources": network.nodes["resource"].tolist(),
            "starts": world.services["start"].tolist(),
            "targets": np.where(targets.any(axis=1), targets.argmax(axis=1), NONE).tolist(),
            "due": world.services["latest_arrival"].tolist(),
        }
        return {"stage": stage, "steps": int(now(world)), "events": self._events}


def _path(piece: scene.Piece) -> str:
    points = scene.curve(piece.entry, piece.exit) + np.array([piece.column, piece.row]) + 0.5
    return "M{:g} {:g}Q{:g} {:g} {:g} {:g}".format(*points.ravel())
