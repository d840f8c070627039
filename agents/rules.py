"""Policies that follow a fixed rule under a mask."""

import numpy as np

from flatgym.agents.policy import Policy
from flatgym.dispatch.decisions import commit, next_decision, open_round, quickest_choice
from flatgym.dispatch.desk import Desk
from flatgym.dispatch.dispatcher import Dispatcher
from flatgym.dispatch.driver import drive
from flatgym.jit import NONE, kernel
from flatgym.masks.registry import Guard
from flatgym.world import World


class Idle(Policy):
    """No train departs. It scores about 0.77, which is why arrivals belong beside every score."""

    def start(self, world: World) -> None:
        self._actions = np.zeros(len(world.trains), np.int8)

    def act(self) -> np.ndarray:
        return self._actions


class AlwaysGo(Policy):
    """Every train takes the quickest route that the mask allows, as soon as there is one, and reroutes as it goes."""

    def __init__(self, mask: str) -> None:
        self.mask = mask
        self._dice = np.zeros(0)

    def start(self, world: World) -> None:
        self.dispatcher = Dispatcher(world, self.mask)

    def act(self) -> np.ndarray:
        dispatcher = self.dispatcher
        _play_round(dispatcher.guard, dispatcher.world, dispatcher.desk, self._dice)
        return dispatcher.desk.actions


class RandomChoices(AlwaysGo):
    """Picks evenly among the choices that the mask allows."""

    def __init__(self, mask: str = "cpr", seed: int = 0) -> None:
        super().__init__(mask)
        self.seed = seed

    def start(self, world: World) -> None:
        super().start(world)
        self._random = np.random.default_rng(self.seed)

    def act(self) -> np.ndarray:
        self._dice = self._random.random(len(self.dispatcher.world.trains))
        return super().act()


@kernel
def _play_round(guard: Guard, world: World, desk: Desk, dice: np.ndarray) -> None:
    """With no dice, every choice is the quickest."""
    open_round(guard, world, desk)
    while True:
        train = next_decision(guard, world, desk)
        if train == NONE:
            break
        choice = quickest_choice(desk)
        if len(dice) > 0:
            mask = desk.duties[train].mask
            rank = int(dice[train] * (mask[0] + mask[1] + mask[2]))
            choice = 0 if rank < mask[0] else (1 if rank < mask[0] + mask[1] else 2)
        commit(guard, world, desk, train, choice, True)
    drive(world, desk)
