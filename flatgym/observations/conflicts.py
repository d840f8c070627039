"""For each side, the most urgent conflicts between its route and the routes of other trains.

A conflict is a stretch of track that two routes share, head-on or in the same direction. The observation describes
each one: where it is, who gets there when, and what room either train has to avoid it. It does not say what to do.
"""

import numpy as np

from flatgym.core.checks import require_whole
from flatgym.core.jit import NONE, inner, records
from flatgym.engines.world import World
from flatgym.observations.conflict_features import (
    CONFLICT_FEATURES,
    ROUTE_FEATURES,
    WAYS_BARRED,
    WAYS_CLOSED,
    conflict_features,
    route_features,
)
from flatgym.observations.facts import FACTS, partition_after_facts
from flatgym.observations.observer import Observer, put
from flatgym.observations.passages import new_passages, update_passages
from flatgym.observations.stretches import MARK, STRETCH, ConflictsView, find_stretches, mark_route, take_most_urgent
from flatgym.observations.ways import new_ways
from flatgym.routing.routes import DispatchState
from flatgym.scenarios.sources import Bounds


class Conflicts(Observer):
    def __init__(self, bounds: Bounds, head_on: int = 4, following: int = 2, horizon: int = 256) -> None:
        super().__init__(bounds)
        self.head_on = require_whole("head_on", head_on, 1, 64)
        self.following = require_whole("following", following, 0, 64)
        self.horizon = require_whole("horizon", horizon, 1, 1024)
        self.slots = self.head_on + self.following
        side_size = ROUTE_FEATURES + self.slots * CONFLICT_FEATURES
        self.size, self.partition = FACTS + 2 * side_size, partition_after_facts(side_size)

    def new_view(self, world: World) -> ConflictsView:
        trains, exits = len(world.trains), world.nodes["exits"]
        return ConflictsView(
            routes=new_passages(world, self.horizon),
            ways=new_ways(world),
            stretches=records(STRETCH, 2 * trains),
            stretch_of=np.full((2, trains), NONE, np.int32),
            marks=records(MARK, self.horizon + 2),
            beside=track_beside(world.nodes),
            entries=np.bincount(exits[exits != NONE], minlength=len(world.nodes)),
            head_on=self.head_on,
            following=self.following,
        )


def track_beside(nodes: np.ndarray) -> np.ndarray:
    """For each node, 1 if there is track only in the cell on its left, -1 if only on its right, and otherwise 0."""
    row, column, heading = nodes["row"] + 1, nodes["column"] + 1, nodes["heading"]
    has_track = np.zeros((row.max() + 2, column.max() + 2), np.int8)
    has_track[row, column] = 1
    down, across = np.array([(0, -1), (-1, 0), (0, 1), (1, 0)])[heading].T  # to the left
    return (has_track[row + down, column + across] - has_track[row - down, column - across]) * ~nodes["is_switch"]


@inner
def write_conflicts(view: ConflictsView, world: World, dispatch: DispatchState, train: int, row: np.ndarray) -> None:
    """For a train whose offers are in the dispatch state."""
    update_passages(view.routes, world, dispatch)
    row[FACTS:] = 0
    side_size = (len(row) - FACTS) // 2
    for side in range(2):
        route = dispatch.offered[side, : min(dispatch.offers[side].length, len(view.marks) - 1)]
        if len(route) > 0:
            mark_route(view, world, train, route)
            count = find_stretches(view, world, train, route)
            start = put(row, FACTS + side * side_size, route_features(view, world, dispatch, train, side, route, count))
            for slot in range(view.head_on + view.following):
                stretch = take_most_urgent(view.stretches[:count], slot < view.head_on)
                if stretch != NONE:
                    features = conflict_features(view, world, dispatch, train, route, view.stretches[stretch])
                    put(row, start + slot * CONFLICT_FEATURES, features)
                    for column, share in (WAYS_CLOSED, features.i_close_its_way), (WAYS_BARRED, features.its_way):
                        row[start - ROUTE_FEATURES + column] = max(row[start - ROUTE_FEATURES + column], share)
