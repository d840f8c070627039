"""The arrays behind a `State`, and the kernel that brings them up to date for one train.

numba lets a few writes to read-only arrays pass. So a State holds copies, or single columns that no such write reaches.
"""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, inline, inner, record, records
from flatgym.engines.world import DONE, World, cells_to_go, earliest_arrival, earliest_move, now, position
from flatgym.observations.facts import FACTS, write_facts
from flatgym.observations.forecast import Forecast, new_forecast, update_forecast
from flatgym.observations.state import LEG_VIEW, NODE_VIEW, TIMETABLE_VIEW, TRAIN_VIEW, Routes, State
from flatgym.routing.routes import DispatchState
from flatgym.routing.traffic import Traffic

UPDATE = record(time=np.int64, routes_set=np.int64)


class StateView(NamedTuple):
    state: State  # its `time` is not kept up to date
    trains: np.ndarray  # this and the next five: the writable arrays that `state` shows
    occupant: np.ndarray
    mask: np.ndarray
    facts: np.ndarray
    offer_spans: np.ndarray
    route_spans: np.ndarray
    forecast: Forecast
    traffic: Traffic
    update: np.ndarray  # (1,) UPDATE: what the arrays are as of


def new_state_view(world: World, dispatch: DispatchState, traffic: Traffic) -> StateView:
    count, services, nodes = len(world.trains), world.services, world.nodes
    trains, occupant, forecast = records(TRAIN_VIEW, count), world.occupant.copy(), new_forecast(world)
    mask, facts = np.zeros(3, np.int8), np.zeros(FACTS, np.float32)
    offer_spans, route_spans = np.zeros((2, 2), np.int32), np.zeros((count, 2), np.int32)
    left, right = nodes["exits"].T
    passages = forecast.passages.reshape(count, -1)
    state = State(  # type: ignore[call-arg]  # mypy takes `passed_by_value` for a field
        time=0,
        step_limit=int(world.clock["limit"][0]),
        trains=_read_only(trains),
        timetable=_copy_as(TIMETABLE_VIEW, services, top_speed=services["top_speed"] / services["cell_length"]),
        legs=_copy_as(LEG_VIEW, world.legs),
        track=_copy_as(NODE_VIEW, nodes, cell=nodes["resource"], left=left, right=right),
        occupant=_read_only(occupant),
        distance=_read_only(world.distance.copy()),
        serves=_read_only(world.serves.copy()),
        mask=_read_only(mask),
        facts=_read_only(facts),
        offers=Routes(*map(_read_only, (dispatch.offered["node"], dispatch.offered["time"], offer_spans))),
        routes=Routes(*map(_read_only, (dispatch.routes["node"], dispatch.routes["time"], route_spans))),
        routes_through=_read_only(traffic.tracks["routes"]),
        forecast=Routes(*map(_read_only, (passages["node"], passages["enter"], forecast.spans))),
    )
    update = records(UPDATE, 1, time=NONE)
    return StateView(state, trains, occupant, mask, facts, offer_spans, route_spans, forecast, traffic, update)


def _read_only(array: np.ndarray) -> np.recarray:
    view = array.view()
    view.flags.writeable = False
    return view  # type: ignore[return-value]


def _copy_as(row: np.dtype, source: np.ndarray, **others: np.ndarray) -> np.recarray:
    """Records with the source's fields of the same name, and the `others`."""
    shared = {name: source[name] for name in row.names or () if name not in others}
    return _read_only(records(row, len(source), **shared, **others))


@inner
def update_state(view: StateView, world: World, dispatch: DispatchState, train: int) -> None:
    """For a train whose offers are in place."""
    update, routes_set = view.update[0], dispatch.round[0].routes_set
    if update.time != now(world):
        update_forecast(view.forecast, world)
        for cell in range(len(world.occupant)):
            view.occupant[cell] = world.occupant[cell]
        for other in range(len(world.trains)):
            _copy_train(view, world, other)
    if update.time != now(world) or update.routes_set != routes_set:
        for other in range(len(world.trains)):
            status = dispatch.statuses[other]
            view.route_spans[other, 0], view.route_spans[other, 1] = max(status.at, 0), status.length
    update.time, update.routes_set = now(world), routes_set
    write_facts(view.traffic, world, dispatch, train, view.facts)
    for choice in range(3):
        view.mask[choice] = dispatch.statuses[train].mask[choice]
    for side in range(2):
        view.offer_spans[side, 1] = dispatch.offers[side].length


@inline
def _copy_train(view: StateView, world: World, train: int) -> None:
    shown, me, service = view.trains[train], world.trains[train], world.services[train]
    shown.node = position(world, train)
    shown.row = shown.column = shown.heading = NONE
    if shown.node != NONE:
        node = world.nodes[shown.node]
        shown.row, shown.column, shown.heading = node.row, node.column, node.heading
    shown.state, shown.on_map, shown.arrived = me.state, me.node != NONE, me.state == DONE
    shown.deadlocked, shown.moved = me.deadlocked, me.moved
    shown.speed, shown.progress = shown.on_map * me.speed / service.cell_length, me.progress / service.cell_length
    shown.repair, shown.breakdowns = me.repair, me.breakdowns
    shown.leg, shown.goal = me.leg, world.legs[me.leg].goal
    shown.cells_to_go, shown.earliest_arrival = cells_to_go(world, train), earliest_arrival(world, train)
    shown.earliest_move = me.arrival if shown.arrived else earliest_move(world, train)
