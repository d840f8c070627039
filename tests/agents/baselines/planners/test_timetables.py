"""Intermediate stops, alternative platforms, speeds such as 4/5 and level-free crossings."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import flatgym
from flatgym import DrawnTrain, drawn_scenario
from flatgym.agents.policy import play
from flatgym.agents.registry import new_policy
from flatgym.engines.engine import new_engine
from flatgym.scenarios.instance import SCORINGS, Penalties
from flatgym.scenarios.sources import open_source
from support import shared_file
from support.dispatching import arrivals
from support.environments import allowed_action

POLICIES = ["cpr", "slots", "pp", "lns"]
STATION = r"""
    /-P-\
-AB-<-Q->-CD-
"""
CROSSING = """
  |
  C
-A{}B-
  D
  |
"""


def calling_at(platforms, leaves=20, due=20, **settings):
    """Through the station at speed 4/5. A missed stop, an early departure or a collision shows in the reward."""
    train = DrawnTrain("A", "east", "D", Fraction(4, 5), stops=[(platforms, leaves, due)], **settings)
    return replace(drawn_scenario(STATION, [train]), penalties=Penalties(collision_factor=1))


@pytest.mark.parametrize("name", POLICIES)
def test_a_train_makes_a_detour_to_its_stop_halts_and_keeps_the_window(name):
    engine = new_engine(calling_at("P"), "flatland")
    assert play(new_policy(name), engine).score == 1
    assert engine.world.trains["arrival"].tolist() == [26]


@pytest.mark.parametrize("name", ["slots", "pp", "lns"])
def test_a_train_takes_the_other_platform_while_one_is_held(name):
    dweller = DrawnTrain("B", "east", "D", stops=[("Q", 60, 5)])
    caller = DrawnTrain("A", "east", "C", earliest_departure=8, latest_arrival=30, stops=[("PQ", 20, 20)])
    engine = new_engine(drawn_scenario(STATION, [dweller, caller]), "flatland")
    play(new_policy(name), engine)
    assert engine.world.trains["arrival"].tolist() == [64, 24]
    assert engine.world.trains["total_reward"][1] == 0


@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.parametrize(("sign", "expected"), [("+", [4, 5]), ("#", [4, 4])])
def test_no_train_waits_at_a_level_free_crossing(name, sign, expected):
    instance = drawn_scenario(CROSSING.format(sign), [DrawnTrain("A", "east", "B"), DrawnTrain("C", "south", "D")])
    assert sorted(arrivals(instance, name, "flatland")) == expected


@pytest.mark.parametrize("name", ["pp", "lns"])
def test_time_to_spare_before_a_stop_absorbs_a_breakdown(name):
    instance = calling_at("P", 60, 60)
    broken = drawn_scenario(STATION, [DrawnTrain("A", "east", "D")], breakdowns=[(55, 0, 4)]).breakdowns
    assert arrivals(replace(instance, breakdowns=broken), name) == arrivals(instance, name)


def under_ecml(drawing, trains, breakdowns, name="lns"):
    """The engine after an episode."""
    engine = new_engine(replace(drawn_scenario(drawing, trains, 600, breakdowns), penalties=SCORINGS["ecml2026"]))
    play(new_policy(name), engine)
    return engine


@pytest.mark.parametrize(("repair", "name", "skips"), [(20, "lns", False), (200, "lns", True), (200, "pp", False)])
def test_lns_skips_a_stop_once_a_delay_makes_that_cheaper(repair, name, skips):
    train = DrawnTrain("A", "east", "D", stops=[("P", 0, 10)])
    (loss,) = under_ecml(STATION, [train], [(3, 0, repair)], name).losses
    assert (loss["stops_missed"], loss["late_at_stops"] > 0) == (50 * skips, not skips)


def test_lns_changes_platform_when_a_train_breaks_down_at_the_booked_one():
    first, second = (
        DrawnTrain("A", "east", "D", earliest_departure=leaves, latest_arrival=30, stops=[("PQ", 0, 25)])
        for leaves in (0, 10)
    )
    trains = under_ecml(STATION, [first, second], [(7, 0, 90)]).world.trains
    assert trains["arrival"][1] < 30 < 90 < trains["arrival"][0]


def test_a_train_does_not_wait_at_the_platform_of_a_stop_that_it_skips():
    """Flatland would count the stop as served, and charge its lateness."""
    ahead = DrawnTrain("C", "east", "D", earliest_departure=200)
    late = DrawnTrain("A", "east", "D", earliest_departure=202, stops=[("P", 0, 10)])
    engine = under_ecml("-A---PC---D-", [ahead, late], [(203, 0, 30)])
    assert engine.world.trains["arrival"][1] > 230
    assert engine.losses[1][["stops_missed", "late_at_stops"]].tolist() == (50, 0)


@pytest.mark.parametrize(("name", "collisions"), [("slots", 250), ("pp", 0), ("lns", 0), ("net-gain", 0)])
def test_trains_keep_their_distance_once_breakdowns_have_begun(name, collisions):
    trains = [DrawnTrain(start, "east", "D", latest_arrival=0) for start in "BA"] + [DrawnTrain("E", "east", "F")]
    engine = under_ecml("-AB----------D-\n\n-E-F-", trains, [(1, 2, 5), (8, 0, 5)], name)
    assert engine.losses["collisions"].sum() == collisions


@pytest.mark.parametrize("mask", ["cpr", "slots"])
def test_a_learner_serves_the_stop_whatever_it_chooses(mask):
    env = flatgym.parallel_env(calling_at("P", 40, 80), mask=mask)
    for seed in range(5):
        (observations, _), random, total = env.reset(seed=seed), np.random.default_rng(seed), 0
        while env.agents:
            action = allowed_action(observations["train_0"]["action_mask"], random)
            observations, rewards, _, _, infos = env.step({"train_0": action})
            total += rewards["train_0"]
        assert infos["train_0"]["arrived"]
        assert infos["train_0"]["time"] > 40
        assert total == 0


@pytest.mark.parametrize(
    ("file", "score", "arrived"),  # the first two scores are the flatland-baselines heuristic's
    [("olten.pkl", 0.9981, 1), ("level_0_scenario_1.pkl", 0.991, 1), ("example_3_scenario.pkl", 0.9, 0.95)],
)
def test_lns_on_real_timetables(file, score, arrived):
    instance = open_source(shared_file(f"data/scenarios/{file}")).draw(None)
    result = play(new_policy("lns", step_share=0.003), new_engine(instance))
    assert result.score >= score
    assert result.arrived >= arrived
    assert result.deadlocked == 0
