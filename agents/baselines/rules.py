"""Policies that follow a fixed rule under a mask."""

from collections.abc import Sequence

import numpy as np

from flatgym.agents.baselines.priority import CRITERIA, Priority
from flatgym.agents.policy import Policy
from flatgym.core.checks import require_seed
from flatgym.core.errors import pick
from flatgym.core.jit import NONE, kernel
from flatgym.engines.world import World
from flatgym.episode.decisions import commit, next_decision, quickest_choice
from flatgym.episode.dispatcher import Dispatcher
from flatgym.masks.registry import MASKS, MaskState
from flatgym.routing.driver import drive
from flatgym.routing.routes import DispatchState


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
        self.dispatcher = Dispatcher(world, self.mask)
        self._sort(self.dispatcher.dispatch.order)

    def act(self) -> np.ndarray:
        dispatcher, dispatch = self.dispatcher, self.dispatcher.dispatch
        dispatcher.open_round()
        self._sort(dispatch.queue[: dispatch.round["queued"][0]])
        _serve_round(dispatcher.mask_state, dispatcher.world, dispatch, self._dice)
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


@kernel
def _serve_round(mask_state: MaskState, world: World, dispatch: DispatchState, dice: np.ndarray) -> None:
    """With no dice, every choice is the quickest."""
    while True:
        train = next_decision(mask_state, world, dispatch)
        if train == NONE:
            break
        choice = quickest_choice(dispatch)
        if len(dice) > 0:
            mask = dispatch.statuses[train].mask
            rank = int(dice[train] * (mask[0] + mask[1] + mask[2]))
            choice = 0 if rank < mask[0] else (1 if rank < mask[0] + mask[1] else 2)
        commit(mask_state, world, dispatch, train, choice, True)
    drive(world, dispatch)
