"""The compiled loops that run the twin from one decision to the next, for one episode or for a batch."""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, counting_kernel, inline, kernel, record
from flatgym.engines.twin import Twin, advance_twin
from flatgym.engines.world import DONE, World, now
from flatgym.episode.decisions import commit, commit_round, next_decision, open_round, survey_round
from flatgym.masks.registry import MaskState
from flatgym.observations.facts import write_facts
from flatgym.rewards.terms import RewardState, pay
from flatgym.routing.driver import drive
from flatgym.routing.routes import DispatchState
from flatgym.routing.traffic import Traffic

TURN = record(  # where one episode of a batch stands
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
    """Everything that the compiled loops need of one episode."""

    twin: Twin
    world: World
    mask_state: MaskState
    dispatch: DispatchState
    traffic: Traffic
    reward_state: RewardState


@inline
def _advance(arrays: EpisodeArrays) -> None:
    twin, world, mask_state, dispatch, traffic, reward_state = arrays
    drive(world, dispatch)
    advance_twin(twin, world, dispatch.actions)
    open_round(mask_state, world, dispatch)
    pay(reward_state, traffic, world, dispatch)


@kernel
def run_to_round(arrays: EpisodeArrays, choices: np.ndarray, commits: bool) -> None:
    """Commit the surveyed round, and run until another has a real decision.

    The deciding trains' `choices` are overwritten with those that were carried out.
    """
    while not arrays.world.clock[0].over:
        if commits:
            commit_round(arrays.mask_state, arrays.world, arrays.dispatch, choices)
            for train in range(len(choices)):
                if arrays.dispatch.statuses[train].deciding:
                    choices[train] = arrays.dispatch.statuses[train].choice
            _advance(arrays)
        commits = True
        if survey_round(arrays.mask_state, arrays.world, arrays.dispatch):
            break


@counting_kernel
def run_batch(
    episodes: list[EpisodeArrays], turns: np.ndarray, choices: np.ndarray, rows: np.ndarray, facts: bool
) -> None:
    """Commit each episode's choice and run to its next decision. An episode whose choice is NONE stays as it is."""
    for index in range(len(episodes)):
        if choices[index] != NONE:
            _take_turn(episodes[index], turns, index, choices[index], rows[index], facts)


@inline
def _take_turn(arrays: EpisodeArrays, turns: np.ndarray, index: int, choice: int, row: np.ndarray, facts: bool) -> None:
    _, world, mask_state, dispatch, traffic, reward_state = arrays
    turn = turns[index]
    if turn.train != NONE:
        commit(mask_state, world, dispatch, turn.train, choice, True)
        turn.choice, turn.overridden = dispatch.statuses[turn.train].choice, dispatch.statuses[turn.train].overridden
    turn.train, turn.team_reward = NONE, 0.0
    while not world.clock[0].over:
        turn.train = next_decision(mask_state, world, dispatch)
        if turn.train != NONE:
            break
        _advance(arrays)
    if turn.time != now(world):
        turn.arrived = turn.deadlocked = 0
        for train in range(len(world.trains)):
            turn.team_reward += reward_state.accounts[train].due
            reward_state.accounts[train].due = 0.0
            turn.arrived += world.trains[train].state == DONE
            turn.deadlocked += world.trains[train].deadlocked
    turn.time = now(world)
    if turn.train != NONE:
        turn.earned = reward_state.accounts[turn.train].earned
        for option in range(3):
            turn.mask[option] = dispatch.statuses[turn.train].mask[option]
        if facts:
            write_facts(traffic, world, dispatch, turn.train, row)
