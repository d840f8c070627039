"""The compiled loops that run the twin from one decision to the next, for one episode or for a batch."""

from typing import NamedTuple

import numpy as np

from flatgym.dispatch.decisions import commit, commit_round, next_decision, open_round, survey_round
from flatgym.dispatch.desk import Desk
from flatgym.dispatch.driver import drive
from flatgym.dispatch.traffic import Traffic
from flatgym.engines.twin import Twin, advance_twin
from flatgym.jit import NONE, counting_kernel, inline, kernel, record
from flatgym.masks.registry import Guard
from flatgym.observations.facts import write_facts
from flatgym.rewards import Ledger, pay
from flatgym.world import DONE, World, now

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


class Table(NamedTuple):
    """Everything that the compiled loops need of one episode."""

    twin: Twin
    world: World
    guard: Guard
    desk: Desk
    traffic: Traffic
    ledger: Ledger


@inline
def _advance(table: Table) -> None:
    twin, world, guard, desk, traffic, ledger = table
    drive(world, desk)
    advance_twin(twin, world, desk.actions)
    open_round(guard, world, desk)
    pay(ledger, traffic, world, desk)


@kernel
def run_to_round(table: Table, choices: np.ndarray, commits: bool) -> None:
    """Commit the surveyed round, and run until another has a real decision.

    The deciding trains' `choices` are overwritten with those that were carried out.
    """
    while not table.world.clock[0].over:
        if commits:
            commit_round(table.guard, table.world, table.desk, choices)
            for train in range(len(choices)):
                if table.desk.duties[train].deciding:
                    choices[train] = table.desk.duties[train].choice
            _advance(table)
        commits = True
        if survey_round(table.guard, table.world, table.desk):
            break


@counting_kernel
def run_batch(tables: list[Table], turns: np.ndarray, choices: np.ndarray, rows: np.ndarray, facts: bool) -> None:
    """Commit each episode's choice and run to its next decision. An episode whose choice is NONE stays as it is."""
    for index in range(len(tables)):
        if choices[index] != NONE:
            _take_turn(tables[index], turns, index, choices[index], rows[index], facts)


@inline
def _take_turn(table: Table, turns: np.ndarray, index: int, choice: int, row: np.ndarray, facts: bool) -> None:
    _, world, guard, desk, traffic, ledger = table
    turn = turns[index]
    if turn.train != NONE:
        commit(guard, world, desk, turn.train, choice, True)
        turn.choice, turn.overridden = desk.duties[turn.train].choice, desk.duties[turn.train].overridden
    turn.train, turn.team_reward = NONE, 0.0
    while not world.clock[0].over:
        turn.train = next_decision(guard, world, desk)
        if turn.train != NONE:
            break
        _advance(table)
    if turn.time != now(world):
        turn.arrived = turn.deadlocked = 0
        for train in range(len(world.trains)):
            turn.team_reward += ledger.accounts[train].due
            ledger.accounts[train].due = 0.0
            turn.arrived += world.trains[train].state == DONE
            turn.deadlocked += world.trains[train].deadlocked
    turn.time = now(world)
    if turn.train != NONE:
        turn.earned = ledger.accounts[turn.train].earned
        for option in range(3):
            turn.mask[option] = desk.duties[turn.train].mask[option]
        if facts:
            write_facts(traffic, world, desk, turn.train, row)
