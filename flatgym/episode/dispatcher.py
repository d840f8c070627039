"""The Python face of a dispatch state and its mask. It works on a `World` from either engine, and steps none."""

import numpy as np

from flatgym.core.errors import pick
from flatgym.core.jit import NONE, kernel
from flatgym.engines.world import World
from flatgym.episode import decisions
from flatgym.masks.registry import MASKS, MaskState
from flatgym.routing.driver import drive
from flatgym.routing.routes import DispatchState, new_dispatch_state


class Dispatcher:
    """For every simulator step: `open_round`, then the round's decisions, then `drive`.

    Make the decisions one at a time with `next_decision` and `commit`, or all at once with `survey` and `commit_all`.
    """

    def __init__(self, world: World, mask: str) -> None:
        rules = pick(MASKS, mask, "mask")
        self.world = world
        self.mask_state = rules.new_state(world)
        self.dispatch = new_dispatch_state(world, rules.routed, rules.timed)

    def open_round(self) -> None:
        _open_round(self.mask_state, self.world, self.dispatch)

    def next_decision(self) -> int:
        """The next train with a real decision, or NONE. Its mask and its routes are in `dispatch`."""
        return _commit_and_go_on(self.mask_state, self.world, self.dispatch, NONE, 0)

    def commit(self, train: int, choice: int) -> int:
        """Carry out the asked train's choice, and return the next decision."""
        return _commit_and_go_on(self.mask_state, self.world, self.dispatch, int(train), int(choice))

    def survey(self) -> bool:
        return _survey(self.mask_state, self.world, self.dispatch)

    def commit_all(self, choices: np.ndarray) -> None:
        _commit_all(self.mask_state, self.world, self.dispatch, np.asarray(choices, np.int64))

    def drive(self) -> np.ndarray:
        """Flatland's actions for the coming step."""
        _drive(self.world, self.dispatch)
        return self.dispatch.actions


@kernel
def _open_round(mask_state: MaskState, world: World, dispatch: DispatchState) -> None:
    decisions.open_round(mask_state, world, dispatch)


@kernel
def _commit_and_go_on(mask_state: MaskState, world: World, dispatch: DispatchState, train: int, choice: int) -> int:
    if train != NONE:
        decisions.commit(mask_state, world, dispatch, train, choice, True)
    return decisions.next_decision(mask_state, world, dispatch)


@kernel
def _survey(mask_state: MaskState, world: World, dispatch: DispatchState) -> bool:
    return decisions.survey_round(mask_state, world, dispatch)


@kernel
def _commit_all(mask_state: MaskState, world: World, dispatch: DispatchState, choices: np.ndarray) -> None:
    decisions.commit_round(mask_state, world, dispatch, choices)


@kernel
def _drive(world: World, dispatch: DispatchState) -> None:
    drive(world, dispatch)
