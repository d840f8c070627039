"""The Python face of a desk and its guard. It works on a `World` from either engine, and steps none itself."""

import numpy as np

from flatgym.dispatch import decisions
from flatgym.dispatch.desk import Desk, new_desk
from flatgym.dispatch.driver import drive
from flatgym.errors import pick
from flatgym.jit import NONE, kernel
from flatgym.masks.registry import MASKS, Guard
from flatgym.world import World


class Dispatcher:
    """For every simulator step: `open_round`, then the round's decisions, then `drive`.

    Make the decisions one at a time with `next_decision` and `commit`, or all at once with `survey` and `commit_all`.
    """

    def __init__(self, world: World, mask: str) -> None:
        rules = pick(MASKS, mask, "mask")
        self.world = world
        self.guard = rules.new_guard(world)
        self.desk = new_desk(world, rules.routed, rules.timed)

    def open_round(self) -> None:
        _open_round(self.guard, self.world, self.desk)

    def next_decision(self) -> int:
        """The next train with a real decision, or NONE. Its mask is in `desk.duties`, its routes in `desk.offers`."""
        return _commit_and_go_on(self.guard, self.world, self.desk, NONE, 0)

    def commit(self, train: int, choice: int) -> int:
        """Carry out the asked train's choice, and return the next decision."""
        return _commit_and_go_on(self.guard, self.world, self.desk, int(train), int(choice))

    def survey(self) -> bool:
        return _survey(self.guard, self.world, self.desk)

    def commit_all(self, choices: np.ndarray) -> None:
        _commit_all(self.guard, self.world, self.desk, np.asarray(choices, np.int64))

    def drive(self) -> np.ndarray:
        """Flatland's actions for the coming step."""
        _drive(self.world, self.desk)
        return self.desk.actions


@kernel
def _open_round(guard: Guard, world: World, desk: Desk) -> None:
    decisions.open_round(guard, world, desk)


@kernel
def _commit_and_go_on(guard: Guard, world: World, desk: Desk, train: int, choice: int) -> int:
    if train != NONE:
        decisions.commit(guard, world, desk, train, choice, True)
    return decisions.next_decision(guard, world, desk)


@kernel
def _survey(guard: Guard, world: World, desk: Desk) -> bool:
    return decisions.survey_round(guard, world, desk)


@kernel
def _commit_all(guard: Guard, world: World, desk: Desk, choices: np.ndarray) -> None:
    decisions.commit_round(guard, world, desk, choices)


@kernel
def _drive(world: World, desk: Desk) -> None:
    drive(world, desk)
