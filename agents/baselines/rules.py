"""Policies that follow a fixed rule under a mask."""

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np

from flatgym.agents.baselines.priority import CRITERIA, Priority
from flatgym.agents.policy import Policy
from flatgym.core.checks import require_seed
from flatgym.core.errors import pick, require
from flatgym.core.jit import NONE, UNREACHABLE, inline, kernel
from flatgym.engines.world import World, is_off_map
from flatgym.episode.dispatcher import Dispatcher
from flatgym.episode.loop import EpisodeArrays, choose
from flatgym.masks.registry import MASKS
from flatgym.rail.network import LEFT, RIGHT, STOP
from flatgym.routing.offers import quickest_choice
from flatgym.routing.traffic import survey_traffic


class Idle(Policy):
    """No train departs. It scores about 0.77, which is why arrivals belong beside every score."""

    def start(self, world: World) -> None:
        self._actions = np.zeros(len(world.trains), np.int8)

    def act(self) -> np.ndarray:
        return self._actions


class AlwaysGo(Policy):
    """Every train takes the quickest route that the mask allows, as soon as there is one, and reroutes as it goes.

    `priority` orders the trains that are asked in the same step, by criteria from `priority.CRITERIA`. With none they
    are asked in the environments' own order, as learners are.
    """

    def __init__(self, mask: str, priority: str | Sequence[str] | None = None) -> None:
        pick(MASKS, mask, "mask")
        self.mask = mask
        self._priority = None if priority is None else Priority(priority, CRITERIA, "priority")
        self._dice = np.zeros(0)

    def start(self, world: World) -> None:
        self.dispatcher = Dispatcher(world, self.mask, together=False)
        self._sort(self.dispatcher.dispatch.order)

    def act(self) -> np.ndarray:
        dispatcher, dispatch = self.dispatcher, self.dispatcher.dispatch
        if self._priority is not None:
            dispatcher.open_round()
            self._sort(dispatch.queue[: dispatch.round["queued"][0]])
        _serve_round(dispatcher.arrays, self._dice)
        return dispatch.actions

    def _sort(self, trains: np.ndarray) -> None:
        if self._priority is not None and len(trains) > 1:
            trains[:] = self._priority.sort(self.dispatcher, trains)


class RandomChoices(AlwaysGo):
    """Picks evenly among the choices that the mask allows."""

    def __init__(self, mask: str = "cpr", seed: int = 0) -> None:
        super().__init__(mask)
        self.seed = require_seed(seed)

    def start(self, world: World) -> None:
        super().start(world)
        self._random = np.random.default_rng(self.seed)

    def act(self) -> np.ndarray:
        self._dice = self._random.random(len(self.dispatcher.world.trains))
        return super().act()


class Uncontested(Policy):
    """Under `valid`: a train departs only by a route that no other route opposes, and prefers such routes at forks.

    This is `cpr` made of the `contested` fact alone, and a mark for learners under `valid`. It cannot untangle trains
    that already oppose each other, so it leaves a running episode to `cpr`.
    """

    def start(self, world: World) -> None:
        is_under_way = (world.trains["node"] != NONE).any()
        self.note = "took over a running episode as cpr" if is_under_way else ""
        self.dispatcher = Dispatcher(world, "cpr" if is_under_way else "valid", together=False)

    def act(self) -> np.ndarray:
        _avoid_contests(self.dispatcher.arrays)
        return self.dispatcher.dispatch.actions


class NetGain(Policy):
    """Under `rebooking`: a train takes the offer if its own gain exceeds `harm_weight` times the harm to others.

    The weight is below 1 because displaced trains win much of their loss back by later offers.
    """

    def __init__(self, harm_weight: float = 0.3) -> None:
        require(isinstance(harm_weight, Real) and 0 <= harm_weight < math.inf, "harm_weight", harm_weight, "0 or more")
        self._harm_weight = float(harm_weight)

    def start(self, world: World) -> None:
        self.dispatcher = Dispatcher(world, "rebooking", together=False)

    def act(self) -> np.ndarray:
        dispatcher, offer = self.dispatcher, self.dispatcher.dispatch.offers[RIGHT]
        train = dispatcher.next_decision()
        while train != NONE:
            declines = LEFT if dispatcher.dispatch.statuses["mask"][train, LEFT] else STOP
            train = dispatcher.commit(train, RIGHT if offer["gain"] > self._harm_weight * offer["harm"] else declines)
        return dispatcher.dispatch.actions


@kernel
def _serve_round(arrays: EpisodeArrays, dice: np.ndarray) -> None:
    """With no dice, every choice is the quickest."""
    train = choose(arrays, NONE, 0)
    while train != NONE:
        choice = quickest_choice(arrays.dispatch)
        if len(dice) > 0:
            mask = arrays.dispatch.statuses[train].mask
            rank = int(dice[train] * (mask[LEFT] + mask[RIGHT] + mask[STOP]))
            choice = LEFT if rank < mask[LEFT] else (RIGHT if rank < mask[LEFT] + mask[RIGHT] else STOP)
        train = choose(arrays, train, choice)


@kernel
def _avoid_contests(arrays: EpisodeArrays) -> None:
    train = choose(arrays, NONE, 0)
    while train != NONE:
        train = choose(arrays, train, _uncontested_choice(arrays, train))


@kernel
def uncontested_choice(arrays: EpisodeArrays, train: int) -> int:
    """What `Uncontested` would choose for the train that has just been asked."""
    return _uncontested_choice(arrays, train)


@inline
def _uncontested_choice(arrays: EpisodeArrays, train: int) -> int:
    choice = quickest_choice(arrays.dispatch)
    if arrays.dispatch.round[0].routed or _is_uncontested(arrays, choice):
        return choice
    if is_off_map(arrays.world.trains[train]):
        return STOP
    other = RIGHT if choice == LEFT else LEFT
    return other if _is_uncontested(arrays, other) else choice


@inline
def _is_uncontested(arrays: EpisodeArrays, side: int) -> bool:
    """Whether the route on offer by a side reaches the target, with a `contested` fact of 0."""
    world, dispatch, traffic = arrays.world, arrays.dispatch, arrays.traffic
    survey_traffic(traffic, world, dispatch)
    for visit in dispatch.offered[side, 1 : dispatch.offers[side].length]:
        if traffic.tracks[world.nodes[visit.node].opposite].routes > 0:
            return False
    return dispatch.offers[side].arrival < UNREACHABLE
