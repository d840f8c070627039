"""The loop's Python face. It works on a `World` from either engine, and needs nothing else."""

import numpy as np

from flatgym.core.jit import NONE, kernel
from flatgym.core.shortcut import Shortcut
from flatgym.engines.world import World
from flatgym.episode import decisions
from flatgym.episode.loop import EpisodeArrays, run_round, run_turn
from flatgym.masks.registry import MaskState, open_mask
from flatgym.routing.driver import drive
from flatgym.routing.routes import DispatchState, with_kept_offers
from flatgym.routing.traffic import new_traffic


class Dispatcher:
    """Asks the trains that have a real decision, and turns their choices into Flatland's actions.

    In each simulator step, call `next_decision`, then `commit` until it returns NONE. `dispatch.actions` are then
    ready. `together` adds the room for asking all trains at once, by `next_round` or by `survey` and `commit_all`.
    """

    def __init__(self, world: World, mask: str, together: bool = True) -> None:
        mask_state, dispatch = open_mask(mask, world)
        self.world, self.mask_state, self.traffic = world, mask_state, new_traffic(world)
        self.dispatch = with_kept_offers(dispatch) if together else dispatch
        self.arrays = EpisodeArrays(None, world, mask_state, self.dispatch, self.traffic, None)
        self._run_turn, self._run_round = Shortcut(run_turn), Shortcut(run_round)

    def next_decision(self) -> int:
        """The next train with a real decision, or NONE. Its mask and its routes are in `dispatch`."""
        return self._run_turn(self.arrays, NONE, 0)

    def commit(self, train: int, choice: int) -> int:
        """Carry out the asked train's choice, and return the next decision."""
        return self._run_turn(self.arrays, int(train), int(choice))

    def next_round(self) -> int:
        """Carry out the `choice` in each deciding train's status. Returns the first train to decide next, or NONE."""
        return self._run_round(self.arrays)

    # The loop's parts, for those who must see every step, or reorder its queue.

    def open_round(self) -> None:
        _open_round(self.mask_state, self.world, self.dispatch)

    def survey(self) -> bool:
        """Set every train's mask. Returns whether any has a real decision."""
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
def _survey(mask_state: MaskState, world: World, dispatch: DispatchState) -> bool:
    return decisions.survey_round(mask_state, world, dispatch) != NONE


@kernel
def _commit_all(mask_state: MaskState, world: World, dispatch: DispatchState, choices: np.ndarray) -> None:
    for train in range(len(choices)):
        dispatch.statuses[train].choice = choices[train]
    decisions.commit_round(mask_state, world, dispatch)


@kernel
def _drive(world: World, dispatch: DispatchState) -> None:
    drive(world, dispatch)
