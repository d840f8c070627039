"""Rewards against values worked out on the line `-A--B--C-`, where neighbouring letters are three cells apart.

A train is ready after step 1 and enters the map in step 2, so at full speed it goes from A to B by step 5.
"""

import numpy as np
import pytest

import flatgym
from flatgym import DrawnTrain, FlatgymError, Reward, drawn_scenario
from flatgym.engines.engine import new_engine
from flatgym.episode.dispatcher import Dispatcher
from support.environments import line, returns
from support.scenes import shortest_actions

both_engines = pytest.mark.parametrize("engine", ["compiled", "flatland"])


def earned(scenario, reward, engine="auto", mask="cpr", choices=()):
    """Each train's return if all make the given choices and then go left."""
    env, steps, choices = flatgym.parallel_env(scenario, reward=reward, engine=engine, mask=mask), [], iter(choices)
    env.reset(seed=0)
    while env.agents:
        steps.append(env.step(dict.fromkeys(env.agents, next(choices, 0))))
    return list(returns(steps).values())


@both_engines
@pytest.mark.parametrize(
    ("reward", "speed", "expected"),
    [
        ("flatland", 1, -1),  # due in step 4
        ("flatland", 0.5, -4),  # it arrives in step 8
        ("waelter-steps", 1, -4 + 20),  # four steps without arrival, then the step limit
        ("waelter-steps", 0.5, -7 + 20),
        ("waelter", 1, -3 + 20),  # A and two more cells before the target
        ("waelter", 0.5, -3 + 20),
        ("shaped", 1, -4 * 0.01 + 3 * 0.05 + 5),
    ],
)
def test_one_train_that_arrives(reward, speed, expected, engine):
    assert earned(line(("A", "east", "B", speed, 0, 4)), reward, engine) == pytest.approx([expected])


@pytest.mark.parametrize(
    ("reward", "expected"), [("flatland", -4), ("waelter-steps", -20), ("waelter", 0), ("shaped", -20 * 0.01)]
)
def test_a_train_that_never_departs(reward, expected):
    """Flatland cancels it, at the cost of its four cells. Waiting off the map is no `stop`."""
    assert earned(line(("A", "east", "B")), reward, choices=[2] * 20) == pytest.approx([expected])


@pytest.mark.parametrize(("due", "expected"), [(19, -4), (20, 0)])
def test_the_timetable_term_spares_a_train_that_is_due_at_the_step_limit(due, expected):
    assert earned(line(("A", "east", "B", 1, 0, due)), Reward(timetable=1), choices=[2] * 20) == [expected]


@both_engines
def test_a_deadlock_costs_once(engine):
    """They meet at B, which the first train gets: three cells of progress against two."""
    scenario = line(("A", "east", "C"), ("C", "west", "A"))
    expected = [-20 * 0.01 + cells * 0.05 - 5 for cells in (3, 2)]
    assert earned(scenario, "shaped", engine, mask="valid") == pytest.approx(expected)


def test_a_deadlock_costs_more_in_a_crowd():
    """The third train has not arrived when the first two meet."""
    scenario = line(("A", "east", "C"), ("C", "west", "A"), ("C", "east", "A", 1, 15))
    reward = Reward(deadlock_by_limit=-1, deadlock_by_crowd=-10)
    assert earned(scenario, reward, mask="valid")[:2] == [(-1 - 10 * 3) * 20] * 2


@pytest.mark.parametrize(("stops", "expected"), [(4, 0), (20, -7)])
def test_a_standstill_costs_as_much_as_a_deadlock_until_the_train_moves_again(stops, expected):
    drawing = r"""
           /-B-
        -A-<-C-
    """
    scenario = drawn_scenario(drawing, [DrawnTrain("A", "east", "C")], step_limit=20)
    assert earned(scenario, Reward(deadlock=-7, standstill=3), mask="valid", choices=[0] + [2] * stops) == [expected]


@pytest.mark.parametrize(("departure", "expected"), [(0, [-80, -80]), (3, [0, -80]), (12, [0, 0])])
def test_a_departure_pays_for_the_trains_that_it_would_meet(departure, expected):
    scenario = line(("A", "east", "C"), ("C", "west", "A", 1, departure))
    assert earned(scenario, Reward(meeting=-1), mask="valid") == expected


def test_stops_in_a_row_cost_more_each_time_and_a_move_ends_the_row():
    drawing = r"""
           /-B-
        -A-<-<-C-
             \-D-
    """
    scenario = drawn_scenario(drawing, [DrawnTrain("A", "east", "C")])
    choices = [0, 2, 2, 2, 1, 2, 0]  # depart; three stops at the first fork, and one at the second
    assert earned(scenario, Reward(stop=-1), mask="valid", choices=choices) == [-(1 + 2 + 3) - 1]


def test_progress_counts_a_detour_against_the_train():
    drawing = r"""
           /-\
        -A-<->-B-
    """
    env = flatgym.parallel_env(drawn_scenario(drawing, [DrawnTrain("A", "east", "B")]), reward=Reward(progress=1))
    env.reset(seed=0)
    rewards = [env.step({"train_0": 0})[1]["train_0"] for _ in range(3)]
    assert rewards == [2, -1 + 2, 3]  # to the fork; one cell away and two closer, to the join; to the target


@both_engines
def test_the_team_share_is_pooled_among_the_trains_still_playing(engine):
    """The first is two steps late in step 5, and shares half of that. The second is late alone, in step 8."""
    scenario = line(("A", "east", "B", 1, 0, 3), ("C", "west", "B", 0.5, 0, 4))
    assert earned(scenario, "flatland", engine) == [-2, -4]
    assert earned(scenario, "team", engine) == [-1.5, -0.5 - 4]


@both_engines
def test_a_users_function_is_told_of_every_step(engine):
    told = []

    def reward(facts):
        told.append(facts)
        return 100 * facts.arrived + facts.moved + facts.flatland - 0.5

    scenario = line(("A", "east", "B", 1, 0, 3), ("C", "west", "B", 0.5))
    assert earned(scenario, reward, engine) == [100 + 4 - 2 - 5 * 0.5, 100 + 4 - 8 * 0.5]
    assert [facts.time for facts in told] == list(range(1, 9))
    assert [facts.cells_to_go[0] for facts in told] == [3, 3, 2, 1, 0, 0, 0, 0]


def test_a_wrong_reward_is_named():
    scenario = line(("A", "east", "B"))
    with pytest.raises(FlatgymError, match=r"a reward function's result must be \(1,\), not \(2,\)"):
        earned(scenario, lambda facts: np.zeros(2))
    with pytest.raises(FlatgymError, match="team_share must be from 0 to 1"):
        earned(scenario, Reward(team_share=2))


def test_a_standstill_counts_from_when_a_running_episode_is_taken_over():
    engine = new_engine(line(("A", "east", "C", 0.25)))
    for _ in range(4):
        engine.step(shortest_actions(engine.world))
    dispatcher = Dispatcher(engine.world, "valid")
    dispatcher.open_round()
    assert engine.world.trains["node"][0] >= 0 and dispatcher.dispatch.statuses["moved_at"][0] == 4
