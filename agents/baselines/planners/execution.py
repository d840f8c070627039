"""Runs a plan by keeping each cell's order of visits, so that a malfunction delays trains and never deadlocks them."""

import numpy as np

from flatgym.agents.baselines.planners.plan import Plan, Route
from flatgym.core.jit import NONE, kernel, records
from flatgym.engines.world import World, call_at, is_off_map, steps_to_cross
from flatgym.episode.decisions import track_trains
from flatgym.masks.bookings import SLOT, Bookings, claim, new_bookings, spread_delays
from flatgym.routing.driver import drive
from flatgym.routing.routes import VISIT, DispatchState, new_dispatch_state, next_side


class Execution:
    """Call `act` before every step. No train runs ahead of its times, so an undisturbed plan arrives when it said."""

    def __init__(self, world: World, plan: Plan | None = None) -> None:
        """The plan must be valid. With none, no train has a route until a planner books one."""
        self.world = world
        self.dispatch = new_dispatch_state(world, routed=True, timed=True)
        self.bookings = new_bookings(world)
        if plan is not None:
            self._load({train: route for train, route in enumerate(plan.routes) if route})

    def act(self) -> np.ndarray:
        """Flatland's actions for the coming step."""
        self.catch_up()
        return self.drive()

    def catch_up(self) -> bool:
        """The first half of `act`, after which a planner may change routes. Returns whether there are new delays."""
        return _catch_up(self.bookings, self.world, self.dispatch)

    def drive(self) -> np.ndarray:
        _drive(self.world, self.dispatch)
        return self.dispatch.actions

    def plan(self) -> Plan:
        """What is left of the plan as of the last `act`, with the delays so far."""
        routes = []
        for visits, (at, length) in zip(
            self.dispatch.routes, self.dispatch.statuses[["at", "length"]].tolist(), strict=True
        ):
            nodes, times = (visits[field][max(at, 0) : length].tolist() for field in ("node", "time"))
            if at != NONE and times:
                times[0] = int(self.world.clock["time"][0])
            routes.append(Route(tuple(nodes), tuple(times)) if nodes else None)
        return Plan(tuple(routes))

    def _load(self, routes: dict[int, Route]) -> None:
        longest = max((len(route.nodes) for route in routes.values()), default=1)
        cells = self.world.nodes["resource"][[node for route in routes.values() for node in route.nodes]]
        busiest = np.bincount(cells, minlength=1).max()
        self.dispatch = self.dispatch._replace(routes=records(VISIT, (len(self.world.trains), longest)))
        self.bookings = self.bookings._replace(slots=records(SLOT, (len(self.world.occupant), busiest)))
        for train, (nodes, times) in routes.items():
            visits = self.dispatch.routes[train, : len(nodes)]
            visits["node"], visits["time"], self.dispatch.statuses["length"][train] = nodes, times, len(nodes)
        _book_all(self.bookings, self.world, self.dispatch)


@kernel
def _book_all(bookings: Bookings, world: World, dispatch: DispatchState) -> None:
    """Complete routes that have only nodes and times, and book them."""
    for train in range(len(world.trains)):
        me, service, status = world.trains[train], world.services[train], dispatch.statuses[train]
        status.at, status.node = (NONE if is_off_map(me) else 0), me.node
        leg, progress = int(me.leg), me.progress
        for visit in dispatch.routes[train, : status.length]:
            steps = steps_to_cross(service, progress)
            visit.leg, visit.leave_at = call_at(world, service, leg, visit.node)
            visit.dwell = steps + (visit.leg != leg)
            leg, progress = visit.leg, progress + steps * service.top_speed - service.cell_length
        claim(bookings, world, dispatch, train)


@kernel
def _drive(world: World, dispatch: DispatchState) -> None:
    for train in range(len(world.trains)):
        dispatch.statuses[train].side = next_side(world, dispatch, train)
    drive(world, dispatch)


@kernel
def _catch_up(bookings: Bookings, world: World, dispatch: DispatchState) -> bool:
    """Returns whether any train has fallen behind its times."""
    track_trains(bookings, world, dispatch)
    return spread_delays(bookings, world, dispatch, False)
