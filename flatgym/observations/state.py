"""`flatgym.State`: what a user's own observation function is shown."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload_method

from flatgym.core.jit import record

# These records are public, so they are kept apart from the engine's, which may change. `State` describes each field.
TRAIN_VIEW = record(
    node=np.int32,
    row=np.int32,
    column=np.int32,
    heading=np.int32,
    state=np.int32,
    on_map=np.bool_,
    arrived=np.bool_,
    deadlocked=np.bool_,
    moved=np.bool_,
    speed=np.float64,
    progress=np.float64,
    repair=np.int64,
    breakdowns=np.int64,
    leg=np.int32,
    goal=np.int32,
    cells_to_go=np.int64,
    earliest_move=np.int64,
    earliest_arrival=np.int64,
)
TIMETABLE_VIEW = record(
    start=np.int32,
    earliest_departure=np.int64,
    latest_arrival=np.int64,
    top_speed=np.float64,
    first_leg=np.int32,
    last_leg=np.int32,
)
LEG_VIEW = record(goal=np.int32, earliest_departure=np.int64, latest_arrival=np.int64)
NODE_VIEW = record(
    row=np.int32,
    column=np.int32,
    heading=np.int32,
    cell=np.int32,
    left=np.int32,
    right=np.int32,
    opposite=np.int32,
    is_fork=np.bool_,
    is_switch=np.bool_,
    before_join=np.bool_,
)


class Routes(NamedTuple):
    """A numbered set of routes. Read one with `nodes_of` and `times_of`, in numba or in plain Python.

    A route begins at the node that its train is in, or at its start if the train has not departed. Where there is no
    route, both arrays are empty.
    """

    nodes: np.ndarray  # (routes, longest); this and the next hold a route only within its span
    times: np.ndarray
    spans: np.ndarray  # (routes, 2) where each begins and ends

    passed_by_value = True  # type: ignore[misc]

    def nodes_of(self, number: int) -> np.ndarray:
        """The route's nodes, in the order of travel."""
        return self.nodes[number, self.spans[number, 0] : self.spans[number, 1]]

    def times_of(self, number: int) -> np.ndarray:
        """The step in which the train expects to enter each node. Under the `slots` mask these times are booked."""
        return self.times[number, self.spans[number, 0] : self.spans[number, 1]]


class State(NamedTuple):
    """All that a dispatcher may know, for an observation function `look(state, train)`.

    It is read-only, and holds neither future malfunctions nor any random state. It works alike in numba and in plain
    numpy: `state.trains[train].repair` is one train's value, and `state.trains.repair` is an array of all of them.
    The arrays are overwritten before the next call, so copy what you want to keep.

    A *node* is a rail cell together with the heading in which a train enters it. A *leg* is the way to a train's next
    stop, or to its target. -1 stands for no node and no train. 2**30 stands for a distance that cannot be driven and a
    time that never comes.

    Attributes:
        time: The number of simulator steps made so far.
        step_limit: The step after which the episode ends.
        trains: A record for each train, by handle.
            `node`, `row`, `column` and `heading` say where it is: at its start until it departs, and -1 once it has
            arrived. Headings run from 0 north to 3 west.
            `state` is the value of Flatland's `TrainState`. `on_map`, `arrived` and `deadlocked` are flags, and `moved`
            says that it entered a cell in the last step.
            `speed` is in cells a step, and `progress` is the share of its cell that lies behind it.
            `repair` counts the steps until it works again, and `breakdowns` its malfunctions so far.
            `leg` is its row of `legs`, and `goal` its row of `distance`.
            `cells_to_go` is the length of its shortest route.
            `earliest_move` and `earliest_arrival` are the steps in which it could enter its next cell and its target,
            with nothing in its way.
        timetable: A record for each train: its `start` node, `earliest_departure`, `latest_arrival` and `top_speed`.
            Its legs are the rows of `legs` from `first_leg` to `last_leg`, both included.
        legs: A record for each leg: its `goal`, and the `earliest_departure` and `latest_arrival` at its end.
        track: A record for each node: its `row`, `column` and `heading`, and the number of its `cell`.
            `left` and `right` are the nodes that it leads to; a lone exit is `left`.
            `opposite` is the node that a train enters when it drives the track into this node the other way.
            `is_fork` marks two exits, and `is_switch` a cell with more than one track.
            `before_join` says that another track merges with this one in a next cell.
        occupant: For each `cell`, the train in it. A level-free crossing counts as two cells.
        distance: `distance[goal, node]` is the number of cells to the target, by way of the stops still to come.
        serves: `serves[goal, node]` says whether the node is a platform of the leg's stop, or its target.
        mask: The observed train's allowed choices: left, right and stop.
        facts: The observed train's 51 facts, in the order of `flatgym.FACT_NAMES`.
        offers: The routes on offer to the observed train: `offers.nodes_of(0)` by the left, and 1 by the right.
        routes: The rest of the route that each train has chosen: `routes.nodes_of(train)`. Its times are as they were
            when it was chosen.
        routes_through: For each node, how many of those routes will enter it. Entry -1 is 0.
        forecast: For each train on the map, the next 30 cells of its shortest path, at top speed after any repair.
    """

    time: int
    step_limit: int
    trains: np.recarray
    timetable: np.recarray
    legs: np.recarray
    track: np.recarray
    occupant: np.ndarray
    distance: np.ndarray
    serves: np.ndarray
    mask: np.ndarray
    facts: np.ndarray
    offers: Routes
    routes: Routes
    routes_through: np.ndarray
    forecast: Routes

    passed_by_value = True  # type: ignore[misc]


def _teach_numba(method: Callable[..., Any]) -> None:
    @overload_method(types.BaseNamedTuple, method.__name__, strict=False)  # type: ignore[call-arg]
    def compile_method(self: Any, number: Any) -> Any:
        return method if self.instance_class is Routes else None


_teach_numba(Routes.nodes_of)
_teach_numba(Routes.times_of)
