"""Kaiser's rules, one at a time, and what they gain and give up."""

import pytest

from flatgym import drawn_scenario
from flatgym.agents.baselines.optimal import Solver
from flatgym.agents.baselines.optimal.budget import Budget
from flatgym.agents.baselines.optimal.conflicts import all_conflicts
from flatgym.agents.baselines.optimal.corridor import split_by_rules
from flatgym.agents.baselines.optimal.problem import new_depot
from flatgym.agents.baselines.optimal.single import Closures, quickest_route
from flatgym.agents.baselines.planners.plan import Status
from flatgym.engines.world import new_world
from flatgym.rail.drawing import read_drawing
from support.optimal import corridor_instance, random_instance

LINE = "-ABCDEF-"
LOOP = r"""
    /---\
-AZB<CDE>FG-
"""
LOOPS = r"""
   /-\    /-\
-AB<C>DEFG<H>IJ-
"""
CROSSING = """
  |
  C
-A+B-
  D
  |
"""
CORNER = """
   |
   A
-CD<
   B
   |
"""


def first_split(drawing, trains, prune=True):
    """The children of the root, each as (train, column, first step, last step) for every constraint."""
    world, budget = new_world(drawn_scenario(drawing, trains)), Budget(600)
    nodes = read_drawing(drawing)[0].nodes
    column = dict(zip(nodes["resource"].tolist(), nodes["column"].tolist(), strict=True))
    routes = [quickest_route(new_depot(world, train, budget), Closures(), 100, budget) for train in range(2)]
    return [
        [(train, column[resource], first, last) for train in branch for resource, first, last, _ in branch[train]]
        for branch in split_by_rules(routes, min(all_conflicts(routes, budget)), prune)
    ]


def test_of_two_trains_that_start_face_to_face_the_slower_stays_off_the_map():
    trains = [("A", "east", "F", 0.5), ("F", "west", "A")]
    assert first_split(LINE, trains) == [[(0, 1, 0, 7)]]
    assert first_split(LINE, trains, prune=False) == [[(0, 1, 0, 7)], [(1, 6, 0, 12)]]


def test_an_inapplicable_state_is_closed_until_the_other_train_has_left_it():
    assert first_split(LOOPS, [("B", "east", "J"), ("I", "west", "A")]) == [[(0, 5, 5, 10)], [(1, 10, 5, 10)]]


def test_the_other_trains_target_is_closed_until_it_has_arrived():
    assert first_split(LOOPS, [("B", "east", "G"), ("I", "west", "D")]) == [[(0, 6, 6, 9)], [(1, 9, 6, 9)]]


@pytest.mark.parametrize(("speed", "departure", "first", "last"), [(1, 3, 5, 8 + 1), (0.5, 5, 8, 10 + 2)])
def test_an_applicable_state_closes_the_fork_and_the_cell_after_it(speed, departure, first, last):
    # They reopen after train 1 has arrived, by the time that train 0 takes for the one cell from there to the fork.
    fork, _ = first_split(LOOP, [("Z", "east", "G", speed), ("E", "west", "B", 1, departure)], prune=False)
    assert fork == [(0, 4, first, last), (0, 5, first, last)]


def test_with_no_way_out_for_the_other_train_the_passage_closes_for_as_long_as_the_detour_takes():
    fork, _ = first_split(LOOP, [("B", "east", "G"), ("E", "west", "A")], prune=False)
    assert fork == [(0, 4, 4, 4 + 8), (0, 5, 4, 4 + 8)]


def test_a_meeting_on_the_fork_also_holds_the_other_train_back():
    fork, _ = first_split(LOOP, [("B", "east", "G"), ("C", "west", "A")], prune=False)
    assert fork[2:] == [(1, 4, 3, 3)]


def test_a_rear_end_collision_holds_the_follower_even_if_it_is_faster():
    assert first_split(LINE, [("B", "east", "F", 0.25), ("A", "east", "F")], prune=False) == [[(1, 2, 3, 5)]]


@pytest.mark.parametrize(
    ("drawing", "trains", "column"),
    [
        (CROSSING, [("A", "east", "B", 1, 2), ("C", "south", "D", 0.5)], 2),
        (CORNER, [("A", "south", "C", 1, 2), ("B", "north", "C", 0.5)], 3),
    ],
)
def test_at_a_side_or_corner_collision_the_slower_train_waits(drawing, trains, column):
    assert first_split(drawing, trains) == [[(1, column, 4, 4)]]
    assert first_split(drawing, trains, prune=False) == [[(0, column, 4, 5)], [(1, column, 4, 4)]]


def test_a_longer_corridor_grows_the_plain_tree_only():
    def expanded(name):
        return [Solver(name, time_limit=600).solve(new_world(corridor_instance(n))).expanded for n in (2, 6)]

    (short, long), (ruled_short, ruled_long) = expanded("cbs"), expanded("cbs-corridor")
    assert long > 8 * short
    assert ruled_long == ruled_short < short


def test_the_rules_give_up_optimality_and_claim_none():
    world = new_world(random_instance(10, 3))
    exact, ruled = (Solver(name, time_limit=600).solve(world) for name in ("cbs", "cbs-corridor"))
    assert ruled.lower_bound <= exact.cost < ruled.cost
    assert ruled.plan.status == Status.FEASIBLE


def test_the_rules_give_up_completeness():
    # Only if the slow train goes first do both arrive in time, and the pruned tree never tries that.
    world = new_world(drawn_scenario(LINE, [("A", "east", "F", 0.25), ("B", "west", "A", 1, 2)], step_limit=22))
    assert Solver("cbs-corridor", time_limit=600).solve(world).plan.status == Status.MISSING
    assert Solver("cbs-corridor", time_limit=600, prune=False).solve(world).plan.status == Status.FEASIBLE
