"""Masks and policies that take over a running episode."""

import numpy as np
import pytest

from flatgym import DrawnTrain, Scenario, drawn_scenario
from flatgym.agents.baselines.planners.validator import violations
from flatgym.agents.policy import play
from flatgym.agents.registry import new_policy
from flatgym.engines.engine import new_engine
from flatgym.engines.world import DONE
from flatgym.rail.network import MOVE_FORWARD
from flatgym.scenarios.sources import open_source
from support.dispatching import TIMETABLED, ring_trap

SAFE = [
    ("cpr", {}),
    ("slots", {}),
    ("net-gain", {}),
    ("uncontested", {}),
    ("pp", {}),
    ("pp", {"on_malfunction": "replan"}),
    ("lns", {"rounds": 30}),
    ("cbs", {}),
]
LOOP = r"""
      /---\
-ABC--<--->--DEF-
"""
SIDING = r"""
        /--G-
        |
-A-B-CD-<--E--F-H-
"""
STATION = r"""
    /-P-\
-AB-<-Q->---CD-
"""


def driven_forward(instance, steps):
    engine = new_engine(instance)
    for _ in range(steps):
        engine.step(np.full(len(instance.trains), MOVE_FORWARD))
    return engine


@pytest.mark.parametrize(("name", "options"), SAFE)
def test_opposing_trains_pass_at_a_loop_that_just_holds_them(name, options):
    trains = [DrawnTrain(start, "east", "F") for start in "ABC"] + [DrawnTrain(start, "west", "A") for start in "DEF"]
    late = [DrawnTrain("A", "east", "F", earliest_departure=4), DrawnTrain("F", "west", "A", earliest_departure=4)]
    engine = driven_forward(drawn_scenario(LOOP, trains + late, breakdowns=[(6, 1, 9), (7, 3, 4)]), 3)
    result = play(new_policy(name, **options), engine)
    assert (result.arrived, result.deadlocked) == (1, 0)


@pytest.mark.parametrize(("name", "options"), SAFE)
def test_trains_that_cannot_be_saved_stand_still_and_hold_up_no_other(name, options):
    """Trains 0 and 1 face each other with no way round. Train 3 would have to get past them."""
    trains = [
        DrawnTrain("E", "east", "H", 1 / 9),
        DrawnTrain("F", "west", "A", 1 / 9),
        DrawnTrain("C", "east", "G"),
        DrawnTrain("A", "east", "F", earliest_departure=5),
        DrawnTrain("G", "west", "A", earliest_departure=5),
    ]
    engine = driven_forward(drawn_scenario(SIDING, trains), 2)
    before = engine.world.trains["node"].copy()
    assert play(new_policy(name, **options), engine).deadlocked == 0
    assert (engine.world.trains["state"] == DONE).tolist() == [False, False, True, False, True]
    assert engine.world.trains["node"][[0, 1, 3]].tolist() == before[[0, 1, 3]].tolist()


@pytest.mark.parametrize(("name", "options"), SAFE)
def test_a_full_ring_is_turned(name, options):
    assert play(new_policy(name, **options), driven_forward(ring_trap(), 3)).arrived == 1


@pytest.mark.parametrize(("name", "options"), SAFE)
@pytest.mark.parametrize(("steps", "penalty"), [(3, 0), (8, 1)])
def test_a_stop_is_served_unless_it_was_passed(name, options, steps, penalty):
    engine = driven_forward(drawn_scenario(STATION, [DrawnTrain("A", "east", "D", stops=[("P", 20, 20)])]), steps)
    assert play(new_policy(name, **options), engine).arrived == 1
    assert engine.world.trains["total_reward"][0] == -penalty


@pytest.mark.parametrize("settings", [{}, TIMETABLED], ids=["plain", "timetabled"])
@pytest.mark.parametrize("first", ["cpr", "slots", "pp"])
@pytest.mark.parametrize("second", ["cpr", "slots", "pp"])
def test_a_crowded_episode_is_taken_over_with_no_deadlock(first, second, settings):
    source = open_source(Scenario(trains=40, cities=3, maps=2, step_limit=3000, **settings))
    for seed, steps in enumerate((25, 70)):
        engine, starter, policy = new_engine(source.draw(seed)), new_policy(first), new_policy(second)
        starter.start(engine.world)
        for _ in range(steps):
            engine.step(starter.act())
        on_map = engine.world.trains["node"] >= 0
        assert on_map.sum() >= 3
        if second == "pp":
            assert not violations(engine.world, policy.plan(engine.world))
        assert play(policy, engine).deadlocked == 0
        assert (engine.world.trains["state"][on_map] == DONE).all()
