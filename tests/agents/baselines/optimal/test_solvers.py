"""Exact costs on tiny maps, agreement on random ones, and what each option changes."""

from fractions import Fraction

import pytest

from flatgym import DrawnTrain, drawn_scenario
from flatgym.agents.baselines.optimal import Solver
from flatgym.agents.baselines.planners.plan import Status
from flatgym.engines.world import new_world
from flatgym.rail.drawing import read_drawing
from flatgym.rail.network import EAST, NORTH, SOUTH, WEST
from flatgym.scenarios.instance import Instance, Train
from support.optimal import EXACT, cross_check, numbered_instance, plan_alone, random_instance, replay_faults

LINE = "-ABCDEF-"
LOOP = r"""
  /--\
-A<-->B-
"""
CROSSING = """
  |
  C
-A{}B-
  D
  |
"""
HEAD_ON = [DrawnTrain("A", "east", "B"), DrawnTrain("B", "west", "A")]
ACROSS = [DrawnTrain("A", "east", "B"), DrawnTrain("C", "south", "D")]


def ring():
    network, _ = read_drawing("/\\\n\\/")
    starts = [((0, 0), NORTH), ((0, 1), EAST), ((1, 1), SOUTH), ((1, 0), WEST)]
    trains = [Train(start, network.nodes_in(starts[at - 1][0]), Fraction(1)) for at, start in enumerate(starts)]
    return Instance(network, tuple(trains), step_limit=30)


def solve(instance, name, **options):
    return Solver(name, time_limit=600, **options).solve(new_world(instance))


# The instance, the least sum of arrivals and the least makespan. The first departure is in step 2.
CASES = {
    "following closely": (drawn_scenario(LINE, [("A", "east", "E"), ("B", "east", "F")]), 6 + 6, 6),
    "one start": (drawn_scenario(LINE, [("A", "east", "C"), ("A", "east", "F")]), 4 + 8, 7),
    "no swap": (drawn_scenario(LINE, HEAD_ON), 3 + 5, 5),
    "a passing loop": (drawn_scenario(LOOP, HEAD_ON), 7 + 9, 9),
    "a ring turns": (ring(), 4 * 5, 5),
    "a crossing": (drawn_scenario(CROSSING.format("+"), ACROSS), 4 + 5, 5),
    "a level-free crossing": (drawn_scenario(CROSSING.format("#"), ACROSS), 4 + 4, 4),
    "a remainder carries over": (drawn_scenario(LINE, [("A", "east", "F", Fraction(3, 5))]), 11, 11),
    "the slow train waits for the fast one's window": (
        drawn_scenario(LINE, [("A", "east", "F", Fraction(1, 3)), ("A", "east", "F", 1, 2)]),
        8 + 19,
        18,
    ),
    "a stop is served last": (
        drawn_scenario(LINE, [DrawnTrain("A", "east", "F", stops=[("C", 12, 50)]), ("A", "east", "F", 1, 3)]),
        9 + 14,
        14,
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", EXACT)
def test_exact_costs(name, case):
    instance, least_sum, least_makespan = CASES[case]
    for objective, cost in (("sum", least_sum), ("makespan", least_makespan)):
        result = solve(instance, name, objective=objective)
        assert (result.cost, result.lower_bound, result.plan.status) == (cost, cost, Status.OPTIMAL)
        assert not replay_faults(instance, result.plan)


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 6, 7, 9, 10, 12, 14, 15])
def test_solvers_agree_with_each_other_with_brute_force_and_with_flatland(seed):
    instance, objective = numbered_instance(seed)
    results, faults = cross_check(instance, objective, 600, with_brute_force=len(instance.trains) == 2)
    assert not faults
    assert {results[name].plan.status for name in EXACT} == {Status.OPTIMAL}
    assert len({results[name].cost for name in EXACT}) == 1


def test_the_replay_catches_a_plan_that_is_invalid_or_not_kept():
    instance = drawn_scenario(LINE, HEAD_ON)
    assert replay_faults(instance, plan_alone(instance))
    plan = solve(instance, "cbs").plan
    assert replay_faults(drawn_scenario(LINE, HEAD_ON, breakdowns=[(3, 0, 4)]), plan)


@pytest.mark.parametrize("name", EXACT)
def test_the_step_limit_binds(name):
    trains = [("A", "east", "F", Fraction(1, 3)), ("A", "east", "F", 1, 2)]
    assert solve(drawn_scenario(LINE, trains, step_limit=18), name).cost == 17 + 18
    result = solve(drawn_scenario(LINE, HEAD_ON, step_limit=4), name)
    assert (result.plan.status, result.cost) == (Status.MISSING, None)
    assert "step limit" in result.note


def test_each_tie_break_searches_differently_for_the_same_cost():
    results = [solve(random_instance(4, 3), "cbs", objective="makespan", tie_break=letter) for letter in "ABCD"]
    assert len({result.cost for result in results}) == 1
    assert len({result.expanded for result in results}) == 4


def test_independence_detection_searches_less_and_decomposition_differently():
    joint, od, od_id = (solve(random_instance(11, 4), "od-id", search=search) for search in ("joint", "od", "od-id"))
    assert joint.cost == od.cost == od_id.cost
    assert joint.expanded != od.expanded
    assert od_id.expanded < od.expanded


def test_anytime_improves_as_its_groups_grow():
    results = [solve(random_instance(8, 3), "anytime", max_group=size) for size in (1, 2, 3)]
    assert results[0].cost > results[2].cost
    assert results[0].cost >= results[1].cost >= results[2].cost == solve(random_instance(8, 3), "od-id").cost
    assert results[0].lower_bound < results[1].lower_bound <= results[2].lower_bound
    assert (results[0].plan.status, results[2].plan.status) == (Status.FEASIBLE, Status.OPTIMAL)
