"""Runs a plan by keeping each cell's order of visits, so that a malfunction delays trains and never deadlocks them."""

import copy

import numpy as np

from flatgym.agents.baselines.planners.plan import Plan, Route
from flatgym.core.jit import NONE, kernel
from flatgym.engines.world import World
from flatgym.episode.decisions import track_trains
from flatgym.masks.bookings import Bookings, avoid_penalties, new_bookings, spread_delays
from flatgym.masks.registry import open_mask, require_instant_braking
from flatgym.masks.takeover import book_routes
from flatgym.routing.driver import drive
from flatgym.routing.routes import DispatchState, new_dispatch_state, next_side


class Execution:
    """Call `act` before every step. No train runs ahead of its times, so an undisturbed plan arrives when it said."""

    def __init__(self, world: World, plan: Plan | None = None) -> None:
        """The plan must be valid. With none, only the trains on the map have routes, until a planner books more."""
        self.world = world
        self._may_skip = plan is None  # a valid plan serves every stop
        if plan is None:
            self.bookings, self.dispatch = open_mask("slots", world)
        else:
            require_instant_braking(world)
            routes = {train: (list(route.nodes), list(route.times)) for train, route in enumerate(plan.routes) if route}
            dispatch = new_dispatch_state(world, routed=True, timed=True)
            self.bookings, self.dispatch = book_routes(new_bookings(world), world, dispatch, routes)

    def copy(self) -> "Execution":
        """One with the same bookings, in the same world."""
        return copy.deepcopy(self, {id(self.world): self.world})

    def act(self) -> np.ndarray:
        """Flatland's actions for the coming step."""
        self.catch_up()
        return self.drive()

    def catch_up(self) -> bool:
        """The first half of `act`, after which a planner may change routes. Returns whether there are new delays."""
        return _catch_up(self.bookings, self.world, self.dispatch)

    def drive(self) -> np.ndarray:
        _drive(self.bookings, self.world, self.dispatch, self._may_skip)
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


@kernel
def _drive(bookings: Bookings, world: World, dispatch: DispatchState, may_skip: bool) -> None:
    avoid_penalties(bookings, world, dispatch, may_skip)
    for train in range(len(world.trains)):
        dispatch.statuses[train].side = next_side(world, dispatch, train)
    drive(world, dispatch)


@kernel
def _catch_up(bookings: Bookings, world: World, dispatch: DispatchState) -> bool:
    """Returns whether any train has fallen behind its times."""
    track_trains(bookings, world, dispatch)
    return spread_delays(bookings, world, dispatch, False)
