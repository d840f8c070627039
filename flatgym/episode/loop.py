"""The one loop that advances an episode to its next decision, and the ways into it.

Every environment, policy and learner goes through `advance`. With the twin it runs on through simulator steps. With
no twin it returns once the coming step's actions are ready, and goes on from there when the caller has made the step.
"""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, Record, borrow, counting_kernel, inline, inner, kernel, record
from flatgym.engines.twin import Twin, advance_twin
from flatgym.engines.world import DONE, World, now
from flatgym.episode.decisions import commit, commit_round, next_decision, open_round, survey_round
from flatgym.masks.registry import MaskState
from flatgym.rewards.terms import RewardState, pay
from flatgym.routing.driver import drive
from flatgym.routing.routes import DispatchState
from flatgym.routing.traffic import Traffic

TURN = record(  # where an episode stands that asks one train at a time
    train=np.int64,  # the one to decide; NONE before the first decision and after the last
    mask=(np.int8, 3),
    time=np.int64,
    earned=np.float64,  # by that train so far
    team_reward=np.float64,  # of all trains since the last turn
    choice=np.int8,  # the last one carried out
    overridden=np.bool_,
    arrived=np.int64,  # this and the next count trains
    deadlocked=np.int64,
)


class EpisodeArrays(NamedTuple):
    """Everything that the loop needs of one episode."""

    twin: Twin | None  # None if the caller makes the simulator's steps
    world: World
    mask_state: MaskState
    dispatch: DispatchState
    traffic: Traffic
    reward_state: RewardState | None  # None if nobody is paid, as when a policy plays


@inline
def advance(arrays: EpisodeArrays, together: bool | None) -> int:
    """Run to the next train with a real decision, and return it. With `together`, the first of a round's.

    NONE means that the episode is over or, with no twin, that `dispatch.actions` await the caller's step.
    """
    twin, world, mask_state, dispatch, traffic, reward_state = arrays
    round_ = dispatch.round[0]
    while True:  # each pass makes a simulator step, so the step limit ends it
        if round_.time != now(world):
            has_stepped = round_.time != NONE
            open_round(mask_state, world, dispatch)
            if has_stepped:
                _pay(reward_state, traffic, world, dispatch)
        train = _ask(mask_state, world, dispatch, together)
        if train != NONE or world.clock[0].over:
            return train
        drive(world, dispatch)
        if not _step(twin, world, dispatch.actions):
            return NONE


# In these three, numba drops the branch that an argument of None rules out, and never compiles it.
@inline
def _ask(mask_state: MaskState, world: World, dispatch: DispatchState, together: bool | None) -> int:
    if together is None:
        return next_decision(mask_state, world, dispatch)
    train = NONE if dispatch.round[0].surveyed else survey_round(mask_state, world, dispatch)
    if train == NONE:
        commit_round(mask_state, world, dispatch)
    return train


@inline
def _pay(reward_state: RewardState | None, traffic: Traffic, world: World, dispatch: DispatchState) -> None:
    if reward_state is not None:
        pay(reward_state, traffic, world, dispatch)


@inline
def _step(twin: Twin | None, world: World, actions: np.ndarray) -> bool:
    if twin is None:
        return False
    advance_twin(twin, world, actions)
    return True


@inner
def choose(arrays: EpisodeArrays, train: int, choice: int) -> int:
    """One train at a time: carry out the asked train's choice, unless `train` is NONE, and `advance`."""
    if train != NONE:
        commit(arrays.mask_state, arrays.world, arrays.dispatch, train, choice, True)
    return advance(arrays, None)


@inline
def note_turn(arrays: EpisodeArrays, turn: Record, train: int) -> None:
    """Move a TURN on to the train that `choose` returned, and collect the rewards since the last."""
    world, statuses = arrays.world, arrays.dispatch.statuses
    accounts = arrays.reward_state.accounts  # type: ignore[union-attr]
    if turn.train != NONE:
        turn.choice, turn.overridden = statuses[turn.train].choice, statuses[turn.train].overridden
    turn.train, turn.team_reward = train, 0.0
    if turn.time != now(world):
        turn.time, turn.arrived, turn.deadlocked = now(world), 0, 0
        for other in range(len(world.trains)):
            turn.team_reward += accounts[other].due
            accounts[other].due = 0.0
            turn.arrived += world.trains[other].state == DONE
            turn.deadlocked += world.trains[other].deadlocked
    if train != NONE:
        turn.earned = accounts[train].earned
        for option in range(3):
            turn.mask[option] = statuses[train].mask[option]


@kernel
def run_turn(arrays: EpisodeArrays, train: int, choice: int) -> int:
    return choose(arrays, train, choice)


@kernel
def run_round(arrays: EpisodeArrays) -> int:
    """All trains together: carry out the `choice` in each deciding train's status, and `advance`."""
    return advance(arrays, True)


@inner
def take_turn(episodes: list[EpisodeArrays], index: int, turn: Record, choice: int) -> None:
    arrays = borrow(episodes, index)
    note_turn(arrays, turn, choose(arrays, turn.train, choice))


@counting_kernel
def run_turns(episodes: list[EpisodeArrays], indices: np.ndarray, turns: np.ndarray, choices: np.ndarray) -> None:
    """A turn in each of these episodes of a batch."""
    for index in indices:
        take_turn(episodes, index, turns[index], choices[index])


@kernel
def end_turn(arrays: EpisodeArrays, turns: np.ndarray, index: int, train: int) -> None:
    note_turn(arrays, turns[index], train)
