import random

import numpy as np
import pytest

from flatgym import DrawnTrain, FlatgymError, drawn_scenario
from flatgym.engines.engine import CompiledEngine, new_engine
from flatgym.engines.world import DONE
from flatgym.rail.network import DO_NOTHING, MOVE_FORWARD, MOVE_LEFT, MOVE_RIGHT
from flatgym.scenarios.io.railenv import read_rail_env
from support.differential import random_env

both_engines = pytest.mark.parametrize("name", ["compiled", "flatland"])
LINE = "-AB---CD-"
PASSING_LOOP = r"""
      /--\
    -A<-->B-
"""


def run(engine, actions, steps):
    for _ in range(steps):
        engine.step(np.array(actions))
    return engine.world.trains


@both_engines
def test_a_late_train_pays_its_delay(name):
    engine = new_engine(drawn_scenario(LINE, [DrawnTrain("A", "east", "C", speed=0.5, latest_arrival=9)]), name)
    train = run(engine, [MOVE_FORWARD], 12)[0]  # one step to get ready, one to enter the map, and two for each cell
    assert (train["state"], train["arrival"], train["total_reward"], engine.over) == (DONE, 12, -3, True)


@both_engines
def test_trains_that_meet_head_on_are_deadlocked_with_those_behind(name):
    trains = [DrawnTrain("B", "east", "D"), DrawnTrain("C", "west", "A"), DrawnTrain("A", "east", "D")]
    engine = new_engine(drawn_scenario(LINE, trains), name)
    assert not run(engine, [MOVE_FORWARD] * 3, 3)["deadlocked"].any()
    assert run(engine, [MOVE_FORWARD] * 3, 2)["deadlocked"].all()


@both_engines
def test_a_train_with_another_way_out_is_not_deadlocked(name):
    engine = new_engine(
        drawn_scenario(PASSING_LOOP, [DrawnTrain("A", "east", "B"), DrawnTrain("B", "west", "A")]), name
    )
    run(engine, [DO_NOTHING, MOVE_FORWARD], 3)
    trains = run(engine, [MOVE_FORWARD, MOVE_FORWARD], 4)
    assert not trains["moved"].any()
    assert not trains["deadlocked"].any()
    while not engine.over:
        run(engine, [MOVE_LEFT, MOVE_FORWARD], 1)
    assert (trains["state"] == DONE).all()


@pytest.mark.filterwarnings("ignore:some trains face")
def test_a_deadlocked_train_never_moves_again_and_a_ring_is_no_deadlock():
    deadlocks = 0
    for seed in range(30):
        engine, dice = CompiledEngine(read_rail_env(random_env(seed))), np.random.default_rng(seed)
        trains = engine.world.trains
        while not engine.over:
            stuck = trains["deadlocked"].copy()
            engine.step(dice.integers(MOVE_LEFT, MOVE_RIGHT + 1, len(trains)))
            assert trains["deadlocked"][stuck].all()
            assert not trains["moved"][stuck].any()
        deadlocks += trains["deadlocked"].sum()
    assert deadlocks > 20


@both_engines
def test_the_first_of_two_breakdowns_in_a_step_counts(name):
    engine = new_engine(drawn_scenario(LINE, [DrawnTrain("A", "east", "D")], breakdowns=[(1, 0, 3), (1, 0, 9)]), name)
    assert run(engine, [DO_NOTHING], 1)["repair"].tolist() == [2]


@both_engines
@pytest.mark.parametrize(
    ("actions", "message"),
    [
        *(([action], f"unknown action {action}") for action in (5, -1, 258)),
        *((np.int8([action]), f"unknown action {action}") for action in (5, -1)),
        ([1.5], "whole"),
        ([1, 1], "each"),
    ],
)
def test_bad_actions_are_refused(name, actions, message):
    engine = new_engine(drawn_scenario(LINE, [DrawnTrain("A", "east", "D")]), name)
    with pytest.raises(FlatgymError, match=message):
        engine.step(np.array(actions))
    assert engine.world.clock["time"] == 0


@both_engines
def test_a_step_after_the_end_is_refused(name):
    engine = new_engine(drawn_scenario(LINE, [DrawnTrain("A", "east", "D")], step_limit=2), name)
    with pytest.raises(FlatgymError, match="over"):
        run(engine, [DO_NOTHING], 3)


def test_the_flatland_engine_leaves_pythons_generator_alone():
    before = random.getstate()
    new_engine(drawn_scenario(LINE, [DrawnTrain("A", "east", "D")]), "flatland")
    assert random.getstate() == before
