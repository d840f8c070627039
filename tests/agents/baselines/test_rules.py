"""The policies that follow a rule under a mask, and the criteria that order their trains."""

import numpy as np
import pytest

from flatgym import DrawnTrain, Scenario, drawn_scenario
from flatgym.agents.baselines.priority import CRITERIA, Priority
from flatgym.agents.policy import play
from flatgym.agents.registry import new_policy
from flatgym.engines.engine import new_engine
from flatgym.scenarios.sources import open_source
from support.dispatching import arrivals

LINE = "-ABCDEF-"
LOOP = r"""
   /---\
-AB<-C->DE-
"""
HEAD_ON = [DrawnTrain("A", "east", "F", 1 / 2), DrawnTrain("F", "west", "A")]


def test_idle_cancels_every_train():
    result = play(new_policy("idle"), new_engine(drawn_scenario(LINE, HEAD_ON)))
    assert (result.score, result.arrived) == (pytest.approx(1 - (12 + 6) / 200), 0)


def test_shortest_paths_meet_head_on():
    assert play(new_policy("shortest-path"), new_engine(drawn_scenario(LINE, HEAD_ON))).deadlocked == 1


@pytest.mark.parametrize("name", ["cpr", "slots"])
def test_under_a_mask_priority_decides_who_gets_a_single_track(name):
    instance = drawn_scenario(LINE, HEAD_ON)
    slow, fast = arrivals(instance, name)
    assert fast == 7 < slow
    slow, fast = arrivals(instance, name, priority="-speed")
    assert slow == 12 < fast


def test_the_fixed_rule_holds_a_train_until_no_route_opposes_its_own():
    assert arrivals(drawn_scenario(LINE, HEAD_ON), "uncontested") == arrivals(drawn_scenario(LINE, HEAD_ON), "cpr")
    policy = new_policy("uncontested")
    result = play(policy, new_engine(open_source(Scenario(trains=20, cities=3, maps=2)).draw(0)))
    assert not policy.dispatcher.dispatch.round["routed"]
    assert result.arrived > 0.5
    assert result.deadlocked == 0


def test_slots_lets_trains_cross_at_a_loop_where_cpr_sends_one_at_a_time():
    instance = drawn_scenario(LOOP, [DrawnTrain("A", "east", "E"), DrawnTrain("E", "west", "A")])
    assert sorted(arrivals(instance, "slots")) == [10, 12]
    assert max(arrivals(instance, "cpr")) >= 18


def test_random_choices_repeat_by_their_seed():
    instance = open_source(Scenario(trains=20, cities=3, maps=2)).draw(0)
    once, again, other = (arrivals(instance, "random", seed=seed) for seed in (1, 1, 2))
    assert once == again != other


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ("handle", [0, 1, 2, 3, 4]),
        ("status", [4, 0, 1, 2, 3]),
        ("speed", [1, 3, 4, 2, 0]),
        ("path", [2, 0, 3, 1, 4]),
        ("free-path", [2, 0, 1, 4, 3]),  # train 4 has reserved the track against train 3
        ("steps", [2, 3, 1, 4, 0]),
        ("free-steps", [2, 1, 4, 0, 3]),
        ("start-count", [0, 1, 2, 3, 4]),
        ("-heading-count", [3, 4, 0, 1, 2]),
        ("start-speed", [0, 2, 1, 3, 4]),
        ("start-min-speed", [0, 1, 2, 3, 4]),
        ("heading-speed", [0, 2, 1, 3, 4]),
        ("heading-max-speed", [0, 2, 1, 3, 4]),
        (["speed", "-path"], [4, 1, 3, 2, 0]),
        ("speed+-path", [4, 1, 3, 2, 0]),
    ],
)
def test_criteria(levels, expected):
    trains = [
        DrawnTrain("C", "east", "E", 1 / 4, 50),
        DrawnTrain("C", "east", "F", 1, 50),
        DrawnTrain("C", "east", "D", 1 / 2, 50),
        DrawnTrain("C", "west", "A", 1, 50),
        DrawnTrain("A", "east", "F"),
    ]
    engine, policy = new_engine(drawn_scenario(LINE, trains)), new_policy("cpr")
    policy.start(engine.world)
    for _ in range(2):
        engine.step(policy.act())
    policy.dispatcher.open_round()
    assert Priority(levels, CRITERIA, "priority").sort(policy.dispatcher, np.arange(5)).tolist() == expected
