"""The validator and the execution of plans, on plans written out by hand."""

from fractions import Fraction

import pytest

from flatgym import DrawnTrain, drawn_scenario
from flatgym.agents.baselines.planners.execution import Execution
from flatgym.agents.baselines.planners.plan import Plan, Route
from flatgym.agents.baselines.planners.validator import violations
from flatgym.engines.engine import new_engine
from flatgym.engines.world import new_world
from flatgym.rail.network import EAST, SOUTH, WEST
from support.optimal import replay_faults

LINE = "-ABCDEF-"
CROSSING = """
  |
  C
-A{}B-
  D
  |
"""


def along(instance, heading, first, times):
    """A route along the top row, from a column on."""
    way = 1 if heading == EAST else -1
    return Route(tuple(instance.network.node(((0, first + way * i), heading)) for i in range(len(times))), times)


def problems(instance, *routes):
    return "; ".join(violations(new_world(instance), Plan(routes)))


def arrivals(instance, *routes, engine="compiled"):
    engine = new_engine(instance, engine)
    execution = Execution(engine.world, Plan(routes))
    while not engine.over:
        engine.step(execution.act())
    return engine.world.trains["arrival"].tolist()


@pytest.mark.parametrize(
    ("train", "quickest"),
    [
        (DrawnTrain("A", "east", "F"), (2, 3, 4, 5, 6, 7)),
        (DrawnTrain("A", "east", "F", earliest_departure=9), (10, 11, 12, 13, 14, 15)),
        (DrawnTrain("A", "east", "F", speed=Fraction(1, 3)), (2, 5, 8, 11, 14, 17)),
        (DrawnTrain("A", "east", "F", speed=Fraction(4, 5)), (2, 4, 5, 6, 7, 9)),
        (DrawnTrain("A", "east", "F", speed=Fraction(3, 5)), (2, 4, 6, 7, 9, 11)),
        (DrawnTrain("A", "east", "F", stops=[("C", 0, 50)]), (2, 3, 4, 6, 7, 8)),
        (DrawnTrain("A", "east", "F", stops=[("C", 20, 50)]), (2, 3, 4, 20, 21, 22)),
    ],
)
def test_the_quickest_run_is_valid_and_flatland_keeps_it_but_no_step_can_be_saved(train, quickest):
    instance = drawn_scenario(LINE, [train])
    assert not problems(instance, along(instance, EAST, 1, quickest))
    assert arrivals(instance, along(instance, EAST, 1, quickest), engine="flatland") == [quickest[-1]]
    for cut in range(len(quickest)):
        hurried = (*quickest[:cut], *(time - 1 for time in quickest[cut:]))
        assert problems(instance, along(instance, EAST, 1, hurried))


def test_a_route_must_follow_the_track_from_the_start_to_the_target():
    instance = drawn_scenario(LINE, [DrawnTrain("A", "east", "C")])
    nodes = along(instance, EAST, 1, (2, 3, 4, 5)).nodes
    assert "its start" in problems(instance, Route(nodes[1:3], (2, 3)))
    assert "no track" in problems(instance, Route(nodes[::2], (2, 3)))
    assert "does not end" in problems(instance, Route(nodes[:2], (2, 3)))
    assert "touches its target early" in problems(instance, Route(nodes, (2, 3, 4, 5)))
    assert "one time for each node" in problems(instance, Route(nodes, (2,)))
    assert "2 routes for 1 trains" in problems(instance, None, None)
    assert not problems(instance, None)


def test_trains_may_follow_nose_to_tail_but_not_share_or_swap_cells():
    instance = drawn_scenario(LINE, [DrawnTrain("A", "east", "D")] * 2 + [DrawnTrain("D", "west", "A")])
    first = along(instance, EAST, 1, (2, 3, 5, 6))
    assert not problems(instance, first, along(instance, EAST, 1, (3, 5, 6, 7)), None)
    assert "both in cell (0, 2)" in problems(instance, first, along(instance, EAST, 1, (3, 4, 6, 7)), None)
    assert "swap cells in step 5" in problems(instance, first, None, along(instance, WEST, 4, (2, 3, 5, 6)))


@pytest.mark.parametrize(("sign", "collides"), [("+", True), ("#", False)])
def test_a_level_free_crossing_holds_two_trains(sign, collides):
    instance = drawn_scenario(CROSSING.format(sign), [DrawnTrain("A", "east", "B"), DrawnTrain("C", "south", "D")])
    across = Route(tuple(instance.network.node(((2, column), EAST)) for column in (1, 2, 3)), (2, 3, 4))
    down = Route(tuple(instance.network.node(((row, 2), SOUTH)) for row in (1, 2, 3)), (2, 3, 4))
    assert bool(problems(instance, across, down)) == collides


def test_an_opposing_train_waits_its_turn_after_a_breakdown():
    trains = [DrawnTrain("A", "east", "F"), DrawnTrain("F", "west", "A")]
    instance = drawn_scenario(LINE, trains, breakdowns=[(4, 0, 10)])
    routes = along(instance, EAST, 1, (2, 3, 4, 5, 6, 7)), along(instance, WEST, 6, (8, 9, 10, 11, 12, 13))
    assert arrivals(instance, *routes) == [17, 23]


def test_a_train_waits_where_the_plan_says_even_at_another_platform_of_a_stop_that_it_has_served():
    instance = drawn_scenario(LINE, [DrawnTrain("A", "east", "F", stops=[("BD", 0, 50)])])
    route = along(instance, EAST, 1, (2, 3, 5, 6, 12, 13))
    assert not replay_faults(instance, Plan((route,)))
