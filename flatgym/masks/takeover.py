"""Gives routes to the trains that are on the map when a mask or a planner takes over a running episode."""

from typing import Any

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, kernel, records
from flatgym.engines.world import World, call_at, earliest_arrival, shortest_side, steps_to_cross
from flatgym.masks import bookings, cpr, open_routes
from flatgym.masks.bookings import Bookings
from flatgym.masks.cpr import Reservations
from flatgym.routing.routes import VISIT, DispatchState, copy_visits, shortest_route

Routes = dict[int, tuple[list[int], list[int]]]  # for each train, its nodes and when it enters them


def take_over_unreserved(mask_state: Any, world: World, dispatch: DispatchState) -> tuple[Any, DispatchState]:
    """Under a mask that reserves nothing, observations expect each train on the map to take its shortest route."""
    _give_up_lost_stops(world)
    _take_shortest_routes(world, dispatch)
    return mask_state, dispatch


def take_over_bookings(booked: Bookings, world: World, dispatch: DispatchState) -> tuple[Bookings, DispatchState]:
    """Book a route home for each train on the map. One that has none is booked to stand for ever."""
    _give_up_lost_stops(world)
    routes, stranded = _routes_in_order(world)
    for train in stranded:
        nodes, times = routes[train]
        routes[train] = [*nodes, nodes[-1]], [*times, UNREACHABLE]
    booked, dispatch = book_routes(booked, world, dispatch, routes)
    _set_times(booked, world, dispatch)
    return booked, dispatch


def take_over_reservations(
    reservations: Reservations, world: World, dispatch: DispatchState
) -> tuple[Reservations, DispatchState]:
    """Reserve a route for each train on the map. If some must oppose each other, they take turns: see `cpr.refresh`."""
    _give_up_lost_stops(world)
    if _reserve_unopposed(reservations, world, dispatch):
        return reservations, dispatch
    routes, stranded = _routes_in_order(world)
    dispatch = _with_routes(world, dispatch, routes)
    reservations = cpr.new_reservations(world)._replace(follows=_predecessors(world, dispatch, routes))
    cells = world.nodes["resource"]
    reservations.closed[:] = np.isin(cells, [cells[routes[train][0][-1]] for train in stranded])
    for nodes, _ in routes.values():
        np.add.at(reservations.held, nodes[1:], 1)
    dispatch.round["timed"] = True
    return reservations, dispatch


def book_routes(
    booked: Bookings, world: World, dispatch: DispatchState, routes: Routes
) -> tuple[Bookings, DispatchState]:
    """Book routes that do not conflict, where nothing is booked yet. The arrays grow to hold them."""
    dispatch = _with_routes(world, dispatch, routes)
    cells = world.nodes["resource"][[node for nodes, _ in routes.values() for node in nodes]]
    resources, room = booked.slots.shape
    booked = booked._replace(slots=records(bookings.SLOT, (resources, room + np.bincount(cells, minlength=1).max())))
    _book_all(booked, world, dispatch)
    return booked, dispatch


def _give_up_lost_stops(world: World) -> None:
    """A train does not go back for a stop if it could then no longer arrive by the step limit."""
    for train in np.flatnonzero(world.trains["node"] != NONE):
        me, last_leg = world.trains[train], world.services["last_leg"][train]
        while me.leg < last_leg and earliest_arrival(world, train) > world.clock["limit"][0]:
            me.leg += 1


def _routes_in_order(world: World) -> tuple[Routes, set[int]]:
    """The routes, and the trains that they leave stranded. Their times only give an order, and are all in the past."""
    from flatgym.masks.recovery import moves_home  # scipy is slow to import

    moves, stranded = moves_home(world)
    time = -sum(len(nodes) for move in moves for nodes in move.values()) - 1
    on_map = np.flatnonzero(world.trains["node"] != NONE).tolist()
    routes = {train: ([int(world.trains["node"][train])], [time]) for train in on_map}
    for move in moves:
        for train, entered in move.items():
            routes[train][0].extend(entered)
            routes[train][1].extend(range(time + 1, time + 1 + len(entered)))
        time += len(entered)
    for train in routes.keys() - stranded:
        _give_up_missed_stops(world, train, routes[train][0])
    return routes, stranded


def _give_up_missed_stops(world: World, train: int, nodes: list[int]) -> None:
    """Keep as many of the last stops as the route passes in their order."""
    leg, visit = world.services["last_leg"][train], len(nodes) - 1
    while leg > world.trains["leg"][train]:
        at_platform = np.flatnonzero(world.serves[world.legs["goal"][leg - 1], nodes[: visit + 1]])
        if len(at_platform) == 0:
            break
        leg, visit = leg - 1, at_platform[-1]
    world.trains["leg"][train] = leg


def _with_routes(world: World, dispatch: DispatchState, routes: Routes) -> DispatchState:
    longest = max([dispatch.routes.shape[1], *(len(nodes) for nodes, _ in routes.values())])
    dispatch = dispatch._replace(
        routes=records(VISIT, (len(world.trains), longest)), offered=records(VISIT, (2, longest))
    )
    for train, (nodes, times) in routes.items():
        visits = dispatch.routes[train, : len(nodes)]
        visits["node"], visits["time"], dispatch.statuses["length"][train] = nodes, times, len(nodes)
    _complete_routes(world, dispatch)
    return dispatch


def _predecessors(world: World, dispatch: DispatchState, routes: Routes) -> np.ndarray:
    """For each visit, the visit to the same cell that comes just before it."""
    follows = records(cpr.VISITOR, dispatch.routes.shape, train=NONE)
    visits = [(time, train, visit) for train, (_, times) in routes.items() for visit, time in enumerate(times)]
    last_visitor: dict[int, tuple[int, int]] = {}
    for _, train, visit in sorted(visits):
        cell = world.nodes["resource"][routes[train][0][visit]]
        follows[train, visit] = last_visitor.get(cell, (NONE, 0))
        last_visitor[cell] = train, visit
    return follows


@kernel
def _complete_routes(world: World, dispatch: DispatchState) -> None:
    """Fill in the rest of routes that have only nodes and times."""
    for train in range(len(world.trains)):
        me, service, status = world.trains[train], world.services[train], dispatch.statuses[train]
        status.at, status.node = (NONE if me.node == NONE else 0), me.node
        leg, progress = int(me.leg), me.progress
        for visit in dispatch.routes[train, : status.length]:
            steps = steps_to_cross(service, progress)
            visit.leg, visit.leave_at = call_at(world, service, leg, visit.node)
            visit.dwell = steps + (visit.leg != leg)
            leg, progress = visit.leg, progress + steps * service.top_speed - service.cell_length


@kernel
def _book_all(booked: Bookings, world: World, dispatch: DispatchState) -> None:
    for train in range(len(world.trains)):
        bookings.claim(booked, world, dispatch, train)


@kernel
def _set_times(booked: Bookings, world: World, dispatch: DispatchState) -> None:
    bookings.spread_delays(booked, world, dispatch, False)


@kernel
def _take_shortest_routes(world: World, dispatch: DispatchState) -> None:
    for train in range(len(world.trains)):
        me, status = world.trains[train], dispatch.statuses[train]
        if me.node != NONE:
            side = shortest_side(world, call_at(world, world.services[train], me.leg, me.node)[0], me.node)
            status.at, status.node = 0, me.node
            status.length = shortest_route(world, train, side, dispatch.routes[train])


@kernel
def _reserve_unopposed(reservations: Reservations, world: World, dispatch: DispatchState) -> bool:
    """Give each train on the map its shortest open route in turn. Returns whether all got one."""
    for train in range(len(world.trains)):
        status, node = dispatch.statuses[train], world.trains[train].node
        if node == NONE:
            continue
        for side in range(2):
            length = open_routes.search(reservations, world, dispatch, train, side, dispatch.offered[side])
            if length > 0 and (status.length == 0 or length < status.length):
                status.at, status.node, status.length = 0, node, length
                copy_visits(dispatch.offered[side], 0, length, dispatch.routes[train])
        if status.length == 0:
            return False
        cpr.claim(reservations, world, dispatch, train)
    return True
