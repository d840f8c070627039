"""Prioritized planning (Wälter 5.5.2) and large-neighbourhood search, as policies."""

import math
import time
from collections.abc import Callable, Sequence
from itertools import permutations
from numbers import Real

import numpy as np

from flatgym.agents.baselines.planners.execution import Execution
from flatgym.agents.baselines.planners.neighbourhoods import improve, new_neighbourhood_state
from flatgym.agents.baselines.planners.orders import ORDERS
from flatgym.agents.baselines.planners.plan import Plan
from flatgym.agents.baselines.priority import Priority
from flatgym.agents.policy import Policy
from flatgym.core.checks import require_whole
from flatgym.core.errors import pick, require
from flatgym.core.jit import NONE, UNREACHABLE
from flatgym.engines.world import DONE, MOVING, World
from flatgym.masks.bookings import Bookings
from flatgym.masks.costs import new_objective
from flatgym.masks.replanning import KEPT, ReplanState, appraise, new_replan_state, refit_groups
from flatgym.rail.network import DO_NOTHING, STOP_MOVING
from flatgym.routing.routes import DispatchState
from flatgym.scenarios.config import MAX_TRAINS

DEFAULT_ORDERS = ("latest-departure", "departure", "earliest-arrival", "due", "speed+departure")
DEFAULT_ROUNDS = 2000
LARGEST_GROUP = 6  # every order within a group is tried
MAX_ORDERS = 1000
MAX_ROUNDS = 100_000_000
MAX_SECONDS = 86_400
MAX_SHARE = 1000
_REPLAN_ATTEMPTS = 10
_TAKE_OVER_PASSES = 3
_TRAINS_FOR_A_FULL_REPAIR = 10
_ROUNDS_BETWEEN_LOOKS = 20  # at the clock, or at the work done
_LABELS_PER_ROUND = 500  # of the route search
_REVIEW_PERIOD, _FULL_REVIEW_PERIOD = 10, 100  # steps
_FRUITLESS_REVIEWS = 4  # after this many in a row, there is none until the next delay
_STEPS_IN_ADVANCE = 200
_FIRST_TEMPERATURE, _TEMPERATURE = 20.0, 3.0  # in steps of cost
_QUIET_TRAIN_STEPS = 10_000  # a prior for the rate of breakdowns, so that an early one does not pass for a storm
_SOON = 100  # steps
_RISE_PER_STEP_OF_WAITING = 0.05
_UPSETS_PER_BREAKDOWN, _LEAST_URGENCY = 3.0, 0.3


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
        require(len(listed) <= MAX_ORDERS, "the number of orders", len(listed), f"at most {MAX_ORDERS:,}")
        self._orders = [Priority(order, ORDERS, "orders") for order in listed]
        self._group = require_whole("group", group, 1, LARGEST_GROUP)
        pick(self._responses(), on_malfunction, "on_malfunction")
        self._on_malfunction = on_malfunction
        self._arrival_bonus = _amount("arrival_bonus", arrival_bonus, MAX_SHARE)
        self._refits = group  # the most trains that are refitted together

    def start(self, world: World) -> None:
        self._world, self._halted_until = world, 0
        taken_over, legs = Execution(world), world.trains["leg"].copy()
        drafts = (self._draft(order, taken_over.copy(), legs) for order in self._orders)
        self._order, self.dispatcher, self._replanning = min(drafts, key=lambda draft: draft[2].prices["cost"].sum())
        world.trains["leg"] = self._replanning.prices["leg"]

    def plan(self, world: World) -> Plan:
        """Start an episode, and return its first plan."""
        self.start(world)
        return self.dispatcher.plan()

    def act(self) -> np.ndarray:
        self._respond(self.dispatcher.catch_up())
        if self._world.clock["time"][0] < self._halted_until:
            return np.where(self._world.trains["node"] == NONE, DO_NOTHING, STOP_MOVING).astype(np.int8)
        return self.dispatcher.drive()

    def _respond(self, is_delayed: bool) -> None:
        if is_delayed:
            self._responses()[self._on_malfunction]()

    def _responses(self) -> dict[str, Callable[[], None]]:
        return {"keep-order": lambda: None, "replan": self._replan, "wait": self._wait}

    def _draft(
        self, order: Priority, execution: Execution, legs: np.ndarray
    ) -> tuple[Priority, Execution, ReplanState]:
        """A plan in one order. Trains on the map have safe routes already, and first get quicker ones."""
        world = self._world
        world.trains["leg"] = legs  # an earlier draft may have skipped stops
        replanning = self._new_replan_state(execution)
        appraise(replanning, world, execution.dispatch)
        on_map = _by_next_move(execution, (world.trains["node"] != NONE) & ~replanning.prices["frozen"])
        parts = replanning, execution.bookings, world, execution.dispatch
        refit_groups(*parts, np.tile(on_map, _TAKE_OVER_PASSES).reshape(-1, 1), 0.0, False)
        trains = order.sort(world, np.flatnonzero(world.trains["state"] < MOVING))
        for first in range(0, len(trains), self._group):
            refit_groups(*parts, np.array(list(permutations(trains[first : first + self._group]))), 0.0, False)
        return order, execution, replanning

    def _new_replan_state(self, execution: Execution) -> ReplanState:
        objective = new_objective(self._world, self._arrival_bonus, skips=False)
        largest_group = UNREACHABLE if self._on_malfunction == "replan" else self._refits
        return new_replan_state(objective, self._world, execution.dispatch, largest_group)

    def _parts(self) -> tuple[ReplanState, Bookings, World, DispatchState]:
        return self._replanning, self.dispatcher.bookings, self._world, self.dispatcher.dispatch

    def _replan(self) -> None:
        """Trains on the map go first, and one that gets trapped goes before all. If that fails, the old plan stays."""
        world, states = self._world, self._world.trains["state"]
        appraise(self._replanning, world, self.dispatcher.dispatch)
        trains = self._order.sort(world, np.flatnonzero((states != DONE) & ~self._replanning.prices["frozen"]))
        trains = trains[np.argsort(states[trains] < MOVING, kind="stable")]
        for _ in range(_REPLAN_ATTEMPTS):
            trapped = refit_groups(*self._parts(), trains.reshape(1, -1), math.inf, False)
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

    It reorders and reroutes trains, changes their platforms, and skips a stop where that costs less than serving it.
    A train that cannot make the step limit is cancelled or run part of the way, whichever costs less.

    Args:
        rounds: the budget for the first plan. The same rounds and seed give the same episode.
        seconds: a budget in time instead, which is not repeatable.
        repair_share: the most that one repair may use, as a share of that budget.
        neighbourhood: the most trains that a round replans.
        on_malfunction: "repair" replans the delayed trains and searches on, or see `Prioritized`, as for the rest.
        step_share: with "repair", the share of the budget that each step adds, for repairs and for searching on.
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
        step_share: float = 0.03,
    ) -> None:
        super().__init__(orders, 1, on_malfunction, arrival_bonus)
        require(rounds is None or seconds is None, "seconds", seconds, "left out if rounds is given")
        self._rounds = DEFAULT_ROUNDS if rounds is None else require_whole("rounds", rounds, 0, MAX_ROUNDS)
        self._seconds = None if seconds is None else _amount("seconds", seconds, MAX_SECONDS)
        self._repair_share = _amount("repair_share", repair_share, MAX_SHARE)
        self._step_share = _amount("step_share", step_share, MAX_SHARE)
        self._refits = require_whole("neighbourhood", neighbourhood, 2, MAX_TRAINS)
        self._seed = require_whole("seed", seed, 0, 2**64)

    def start(self, world: World) -> None:
        super().start(world)
        self._neighbourhood = new_neighbourhood_state(len(world.trains), self._refits, self._seed)
        self._risen = np.zeros(len(world.trains))  # each train's cost, since it was last refitted alone
        self._search(1.0)
        self._credit, self._fruitless_reviews = self._repair_share, 0  # the credit is a share of the budget
        if self._searches_on():  # it gains most while no train has committed itself
            self._credit += _STEPS_IN_ADVANCE * self._step_share
            self._spend(_STEPS_IN_ADVANCE * self._step_share, _FIRST_TEMPERATURE)

    def _respond(self, is_delayed: bool) -> None:
        self._credit = min(self._credit + self._step_share, self._repair_share + _REVIEW_PERIOD * self._step_share)
        super()._respond(is_delayed)
        step = int(self._world.clock["time"][0])
        is_due = step % _REVIEW_PERIOD == 0 and self._fruitless_reviews < _FRUITLESS_REVIEWS
        if is_due and self._searches_on():
            self._review(step)

    def _responses(self) -> dict[str, Callable[[], None]]:
        return {"repair": self._repair, **super()._responses()}

    def _new_replan_state(self, execution: Execution) -> ReplanState:
        state = super()._new_replan_state(execution)
        return state._replace(objective=state.objective._replace(skips=True))

    def _searches_on(self) -> bool:
        """A budget in seconds is for the first plan and for repairs alone."""
        return self._on_malfunction == "repair" and self._seconds is None

    def _repair(self) -> None:
        """A train that has long to wait for its departure is refitted only once its delays have added up."""
        self._appraise()
        delayed = self._risen > _RISE_PER_STEP_OF_WAITING * self._waits()
        self._refit_singly(delayed, UNREACHABLE)
        self._spend(self._repair_share * min(delayed.sum() / _TRAINS_FOR_A_FULL_REPAIR, 1))
        self._fruitless_reviews = 0

    def _review(self, step: int) -> None:
        """Let each train use the gaps that have opened, and spend the credit that the next repair will not need."""
        prices = self._replanning.prices
        self._appraise()
        before = prices["cost"].sum()
        self._refit_singly(prices["cost"] > prices["least"] + 0.5, _SOON if step % _FULL_REVIEW_PERIOD else UNREACHABLE)
        self._spend(self._credit - self._repair_share, _TEMPERATURE)
        self._fruitless_reviews = 0 if prices["cost"].sum() < before - 1 else self._fruitless_reviews + 1

    def _appraise(self) -> None:
        """The likelier it is that delays upset a train's booking before it departs, the less that booking counts."""
        world, prices = self._world, self._replanning.prices
        appraise(self._replanning, world, self.dispatcher.dispatch)
        self._risen += prices["rise"].clip(0)
        rate = world.trains["breakdowns"].sum() / (len(world.trains) * world.clock["time"][0] + _QUIET_TRAIN_STEPS)
        prices["urgency"] = np.exp(-_UPSETS_PER_BREAKDOWN * rate * self._waits()).clip(_LEAST_URGENCY)

    def _waits(self) -> np.ndarray:
        """The steps until each train's booked departure."""
        dispatch = self.dispatcher.dispatch
        waits = dispatch.routes["time"][:, 0] - self._world.clock["time"][0]
        return np.where(dispatch.statuses["length"] > 0, waits, 0).clip(0)

    def _refit_singly(self, chosen: np.ndarray, horizon: int) -> None:
        """Those of the chosen trains that are booked to move within `horizon` steps."""
        trains = _by_next_move(self.dispatcher, chosen, self._world.clock["time"][0] + horizon)
        refit_groups(*self._parts(), trains.reshape(-1, 1), 0.0, True)
        self._risen[trains] = 0

    def _spend(self, share: float, temperature: float = 0.0) -> None:
        """Search with a share of the first plan's budget, as far as the credit goes. A long round counts as several."""
        share = min(share, self._credit)
        if share <= 0:
            return
        if self._seconds is not None or self._rounds == 0:
            self._search(share)
            self._credit -= share
            return
        labels = self.dispatcher.bookings.search_counts["all_labels"]
        left = allowed = share * self._rounds
        while left > 0:
            before, rounds = labels[0], min(math.ceil(left), _ROUNDS_BETWEEN_LOOKS)
            if not improve(self._neighbourhood, *self._parts(), rounds, temperature * left / allowed):
                break
            left -= max(rounds, (labels[0] - before) / _LABELS_PER_ROUND)
        self._credit -= share - left / self._rounds

    def _search(self, share: float) -> None:
        parts = self._neighbourhood, *self._parts()
        if self._seconds is None:
            improve(*parts, math.ceil(share * self._rounds), 0.0)
            return
        improve(*parts, 0, 0.0)  # loading the kernel is not part of the budget
        deadline = time.perf_counter() + share * self._seconds
        while time.perf_counter() < deadline and improve(*parts, _ROUNDS_BETWEEN_LOOKS, 0.0):
            pass


def _by_next_move(execution: Execution, chosen: np.ndarray, until: int = UNREACHABLE) -> np.ndarray:
    """The chosen trains that are booked to move before the step `until`, in the order of their moves."""
    dispatch = execution.dispatch
    trains = np.flatnonzero(chosen & (dispatch.statuses["at"] + 1 < dispatch.statuses["length"]))
    next_moves = dispatch.routes["time"][trains, dispatch.statuses["at"][trains] + 1]
    return trains[np.argsort(next_moves, kind="stable")[: np.count_nonzero(next_moves < until)]]


def _amount(option: str, value: float, most: float) -> float:
    require(isinstance(value, Real) and 0 <= value <= most, option, value, f"a number from 0 to {most:,}")
    return float(value)
