"""Runs a plan by keeping each cell's order of visits, so that a malfunction delays trains and never deadlocks them."""

import numpy as np

from flatgym.agents.planners.plan import Plan, Route
from flatgym.dispatch.decisions import track_trains
from flatgym.dispatch.desk import VISIT, Desk, new_desk, next_side
from flatgym.dispatch.driver import drive
from flatgym.jit import NONE, kernel, records
from flatgym.masks.bookings import SLOT, Bookings, claim, new_bookings, spread_delays
from flatgym.world import World, call_at, is_off_map, steps_to_cross


class Execution:
    """Call `act` before every step. No train runs ahead of its times, so an undisturbed plan arrives when it said."""

    def __init__(self, world: World, plan: Plan | None = None) -> None:
        """The plan must be valid. With none, no train has a route until a planner books one."""
        self.world = world
        self.desk = new_desk(world, routed=True, timed=True)
        self.bookings = new_bookings(world)
        if plan is not None:
            self._load({train: route for train, route in enumerate(plan.routes) if route})

    def act(self) -> np.ndarray:
        """Flatland's actions for the coming step."""
        self.catch_up()
        return self.drive()

    def catch_up(self) -> bool:
        """The first half of `act`, after which a planner may change routes. Returns whether there are new delays."""
        return _catch_up(self.bookings, self.world, self.desk)

    def drive(self) -> np.ndarray:
        _drive(self.world, self.desk)
        return self.desk.actions

    def plan(self) -> Plan:
        """What is left of the plan as of the last `act`, with the delays so far."""
        routes = []
        for visits, (at, length) in zip(self.desk.routes, self.desk.duties[["at", "length"]].tolist(), strict=True):
            nodes, times = (visits[field][max(at, 0) : length].tolist() for field in ("node", "time"))
            if at != NONE and times:
                times[0] = int(self.world.clock["time"][0])
            routes.append(Route(tuple(nodes), tuple(times)) if nodes else None)
        return Plan(tuple(routes))

    def _load(self, routes: dict[int, Route]) -> None:
        longest = max((len(route.nodes) for route in routes.values()), default=1)
        cells = self.world.nodes["resource"][[node for route in routes.values() for node in route.nodes]]
        busiest = np.bincount(cells, minlength=1).max()
        self.desk = self.desk._replace(routes=records(VISIT, (len(self.world.trains), longest)))
        self.bookings = self.bookings._replace(slots=records(SLOT, (len(self.world.occupant), busiest)))
        for train, (nodes, times) in routes.items():
            visits = self.desk.routes[train, : len(nodes)]
            visits["node"], visits["time"], self.desk.duties["length"][train] = nodes, times, len(nodes)
        _book_all(self.bookings, self.world, self.desk)


@kernel
def _book_all(bookings: Bookings, world: World, desk: Desk) -> None:
    """Complete routes that have only nodes and times, and book them."""
    for train in range(len(world.trains)):
        me, service, duty = world.trains[train], world.services[train], desk.duties[train]
        duty.at, duty.node = (NONE if is_off_map(me) else 0), me.node
        leg, progress = int(me.leg), me.progress
        for visit in desk.routes[train, : duty.length]:
            steps = steps_to_cross(service, progress)
            visit.leg, visit.leave_at = call_at(world, service, leg, visit.node)
            visit.dwell = steps + (visit.leg != leg)
            leg, progress = visit.leg, progress + steps * service.top_speed - service.cell_length
        claim(bookings, world, desk, train)


@kernel
def _drive(world: World, desk: Desk) -> None:
    for train in range(len(world.trains)):
        desk.duties[train].side = next_side(world, desk, train)
    drive(world, desk)


@kernel
def _catch_up(bookings: Bookings, world: World, desk: Desk) -> bool:
    """Returns whether any train has fallen behind its times."""
    track_trains(bookings, world, desk)
    return spread_delays(bookings, world, desk, False)
