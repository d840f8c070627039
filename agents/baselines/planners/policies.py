"""Prioritized planning (Wälter 5.5.2) and large-neighbourhood search, as policies."""

import math
import time
from collections.abc import Callable, Sequence
from itertools import permutations
from numbers import Real

import numpy as np

from flatgym.agents.baselines.planners.costs import Objective
from flatgym.agents.baselines.planners.execution import Execution
from flatgym.agents.baselines.planners.neighbourhoods import improve, new_neighbourhood_state
from flatgym.agents.baselines.planners.orders import ORDERS
from flatgym.agents.baselines.planners.plan import Plan
from flatgym.agents.baselines.planners.replanning import KEPT, ReplanState, appraise, new_replan_state, refit
from flatgym.agents.baselines.priority import Priority
from flatgym.agents.policy import Policy
from flatgym.core.checks import require_whole
from flatgym.core.errors import pick, require
from flatgym.core.jit import NONE, UNREACHABLE
from flatgym.engines.world import DONE, MOVING, World
from flatgym.rail.network import DO_NOTHING, STOP_MOVING

DEFAULT_ORDERS = ("latest-departure", "departure", "earliest-arrival", "due", "speed+departure")
DEFAULT_ROUNDS = 2000
LARGEST_GROUP = 6  # every order within a group is tried
_REPLAN_ATTEMPTS = 10
_TRAINS_FOR_A_FULL_REPAIR = 10
_ROUNDS_BETWEEN_LOOKS = 10  # at the clock


class Prioritized(Policy):
    """Each train in turn takes its earliest route around those before it. A train that cannot arrive stays off the map.

    It is fast and never deadlocks, but is neither optimal nor complete.

    Args:
        orders: one plan is made for each, and the cheapest is kept. An order is criteria from `ORDERS` joined by "+".
        group: plan this many trains at a time, in whichever order among themselves costs least (5.5.2.3).
        on_malfunction: "keep-order" delays those booked behind the train, "replan" plans all trains anew from where
            they are (6.5), and "wait" halts all trains until it is repaired (6.6).
        arrival_bonus: what an arrival is worth beyond Flatland's reward, as a share of the step limit.
    """

    def __init__(
        self,
        orders: str | Sequence[str] = DEFAULT_ORDERS,
        group: int = 1,
        on_malfunction: str = "keep-order",
        arrival_bonus: float = 0.5,
    ) -> None:
        listed = [orders] if isinstance(orders, str) else orders
        require(isinstance(listed, Sequence) and listed, "orders", orders, "one order or a list of them")
        self._orders = [Priority(order, ORDERS, "orders") for order in listed]
        self._group = require_whole("group", group, 1, LARGEST_GROUP)
        pick(self._responses(), on_malfunction, "on_malfunction")
        self._on_malfunction = on_malfunction
        self._arrival_bonus = _amount("arrival_bonus", arrival_bonus)
        self._refits = group  # the most trains that are refitted together

    def start(self, world: World) -> None:
        self._world, self._halted_until = world, 0
        drafts = (self._draft(order) for order in self._orders)
        self._order, self.dispatcher, self._shop = min(drafts, key=lambda draft: draft[2].prices["cost"].sum())

    def plan(self, world: World) -> Plan:
        """Start an episode, and return its first plan."""
        self.start(world)
        return self.dispatcher.plan()

    def act(self) -> np.ndarray:
        if self.dispatcher.catch_up():
            self._responses()[self._on_malfunction]()
        if self._world.clock["time"][0] < self._halted_until:
            return np.where(self._world.trains["node"] == NONE, DO_NOTHING, STOP_MOVING).astype(np.int8)
        return self.dispatcher.drive()

    def _responses(self) -> dict[str, Callable[[], None]]:
        return {"keep-order": lambda: None, "replan": self._replan, "wait": self._wait}

    def _draft(self, order: Priority) -> tuple[Priority, Execution, ReplanState]:
        world, execution = self._world, Execution(self._world)
        limit = world.clock["limit"][0]
        objective = Objective(self._arrival_bonus * float(limit))
        shop = new_replan_state(
            objective, execution.dispatch, UNREACHABLE if self._on_malfunction == "replan" else self._refits
        )
        appraise(shop, world, execution.dispatch)
        trains = order.sort(world, np.flatnonzero(world.trains["state"] != DONE))
        for first in range(0, len(trains), self._group):
            for group in permutations(trains[first : first + self._group]):
                refit(shop, execution.bookings, world, execution.dispatch, np.array(group), 0.0, False)
        return order, execution, shop

    def _refit(self, trains: np.ndarray, leeway: float, overtime: bool) -> int:
        return refit(
            self._shop, self.dispatcher.bookings, self._world, self.dispatcher.dispatch, trains, leeway, overtime
        )

    def _replan(self) -> None:
        """Trains on the map go first, and one that gets trapped goes before all. If that fails, the old plan stays."""
        world, states = self._world, self._world.trains["state"]
        appraise(self._shop, world, self.dispatcher.dispatch)
        trains = self._order.sort(world, np.flatnonzero(states != DONE))
        trains = trains[np.argsort(states[trains] < MOVING, kind="stable")]
        for _ in range(_REPLAN_ATTEMPTS):
            trapped = self._refit(trains, math.inf, False)
            if trapped == KEPT:
                break
            trains = trains[np.argsort(trains != trapped, kind="stable")]

    def _wait(self) -> None:
        """A train that breaks down off the map halts no one, unless that puts off its departure."""
        world, dispatch = self._world, self.dispatcher.dispatch
        repaired = world.clock["time"][0] + world.trains["repair"]
        needed = (dispatch.statuses["length"] > 0) & (dispatch.routes["time"][:, 0] <= repaired + 1)
        self._halted_until = max(self._halted_until, repaired[needed].max(initial=0))


class Lns(Prioritized):
    """Improves the prioritized plan by replanning a few trains at a time, and mends it after every delay.

    A train that cannot make the step limit is cancelled or run part of the way, whichever costs less.

    Args:
        rounds: the budget for the first plan. The same rounds and seed give the same episode.
        seconds: a budget in time instead, which is not repeatable.
        repair_share: the most that one repair may use, as a share of that budget.
        neighbourhood: the most trains that a round replans.
        on_malfunction: "repair" replans the delayed trains and searches on, or see `Prioritized`, as for the rest.
    """

    def __init__(
        self,
        rounds: int | None = None,
        seconds: float | None = None,
        repair_share: float = 0.1,
        neighbourhood: int = 8,
        seed: int = 0,
        orders: str | Sequence[str] = DEFAULT_ORDERS,
        on_malfunction: str = "repair",
        arrival_bonus: float = 0.5,
    ) -> None:
        super().__init__(orders, 1, on_malfunction, arrival_bonus)
        require(rounds is None or seconds is None, "seconds", seconds, "left out if rounds is given")
        self._rounds = DEFAULT_ROUNDS if rounds is None else require_whole("rounds", rounds, 0, UNREACHABLE)
        self._seconds = None if seconds is None else _amount("seconds", seconds)
        self._repair_share = _amount("repair_share", repair_share)
        self._refits = require_whole("neighbourhood", neighbourhood, 2, UNREACHABLE)
        self._seed = require_whole("seed", seed, 0, 2**64)

    def start(self, world: World) -> None:
        super().start(world)
        self._neighbourhood = new_neighbourhood_state(len(world.trains), self._refits, self._seed)
        self._search(1.0)

    def _responses(self) -> dict[str, Callable[[], None]]:
        return {"repair": self._repair, **super()._responses()}

    def _repair(self) -> None:
        world, dispatch = self._world, self.dispatcher.dispatch
        appraise(self._shop, world, dispatch)
        delayed = np.flatnonzero(self._shop.prices["risen"] & (dispatch.statuses["length"] > 0))
        next_moves = dispatch.routes["time"][delayed, dispatch.statuses["at"][delayed] + 1]
        for train in delayed[np.argsort(next_moves, kind="stable")]:
            self._refit(np.array([train]), 0.0, True)
        self._search(self._repair_share * min(len(delayed) / _TRAINS_FOR_A_FULL_REPAIR, 1))

    def _search(self, share: float) -> None:
        parts = self._neighbourhood, self._shop, self.dispatcher.bookings, self._world, self.dispatcher.dispatch
        if self._seconds is None:
            improve(*parts, math.ceil(share * self._rounds))
            return
        improve(*parts, 0)  # loading the kernel is not part of the budget
        deadline = time.perf_counter() + share * self._seconds
        while time.perf_counter() < deadline and improve(*parts, _ROUNDS_BETWEEN_LOOKS):
            pass


def _amount(option: str, value: float) -> float:
    require(isinstance(value, Real) and 0 <= value < UNREACHABLE, option, value, "a number, 0 or more")
    return float(value)
