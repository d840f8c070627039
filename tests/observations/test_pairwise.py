import itertools
from fractions import Fraction

import numpy as np
import pytest

from flatgym import DrawnTrain, drawn_scenario
from flatgym.engines.engine import new_engine
from flatgym.observations.facts import FACTS
from flatgym.observations.h_model import Approach, delay_of_second
from flatgym.observations.pairwise import Conflicts
from flatgym.rail.network import STOP_MOVING
from support.scenes import count, fine, look, named, of_limit, posed, shortest_actions

PLACED = 2  # the step in which trains appear on the map
NEVER = 1.0


def h_shape(length):
    """The section begins in column 8. A lies one cell from it, and H and K two."""
    return f"-------A>{'-' * (length - 2)}<----X-\n-Z---JIH/{' ' * (length - 2)}\\KLM-W-"


def h_problem(length, opposite, paces, distance):
    """Train 0 is one cell from the section. Train 1 is `distance` cells from it, and they part again behind it."""
    other = ("KLM"[distance - 2], "west", "Z") if opposite else ("HIJ"[distance - 2], "east", "W")
    trains = [DrawnTrain("A", "east", "X", Fraction(1, paces[0])), DrawnTrain(*other, Fraction(1, paces[1]))]
    return drawn_scenario(h_shape(length), trains)


def brute_force(instance, length, first):
    """The least sum of the times at which both clear the section, over every time for which the second may be held."""
    nodes, second, sums = instance.network.nodes, 1 - first, []
    inside = (nodes["row"] == 0) & (nodes["column"] >= 8) & (nodes["column"] < 8 + length)
    just_before = ~inside & inside[nodes["exits"][:, 0]]
    for release in range(PLACED, 40):
        engine, entered, cleared = new_engine(instance), {}, {}
        world = engine.world
        while len(cleared) < 2 and not world.trains["deadlocked"].any():
            time, actions = world.clock["time"][0], shortest_actions(world)
            held, service = world.trains[second], world.services[second]
            at_the_end = held["progress"] + service["top_speed"] >= service["cell_length"]
            if time < release and held["node"] >= 0 and just_before[held["node"]] and at_the_end:
                actions[second] = STOP_MOVING
            engine.step(actions)
            for train, node in enumerate(world.trains["node"]):
                if node >= 0 and inside[node]:
                    entered.setdefault(train, time + 1)
                elif train in entered:
                    cleared.setdefault(train, time + 1 - PLACED)
        if len(cleared) == 2 and entered[first] < entered[second]:
            sums.append(sum(cleared.values()))
            if len(sums) == 3:  # holding it longer only adds to its time
                break
    return min(sums)


def our_formula(length, opposite, paces, distance, first):
    approaches = [Approach(paces[0], paces[0]), Approach(distance * paces[1], paces[1])]
    unhindered = sum(approach.enters + length * approach.pace for approach in approaches)
    return unhindered + delay_of_second(approaches[first], approaches[1 - first], length, opposite)


def printed_formula(length, opposite, paces, distance, first):
    one, two = (1 + length) * paces[0], (distance + length) * paces[1]
    return {
        (True, 0): one + max(one, (distance - 1) * paces[1]) + (length + 1) * paces[1],
        (True, 1): 2 * two + one,
        (False, 0): 2 * one,
        (False, 1): (2 * distance - length) * paces[1] + one,
    }[opposite, first]


@pytest.mark.parametrize(("opposite", "first"), [(True, 0), (True, 1), (False, 0), (False, 1)], ids="1234")
def test_formulas_against_brute_force(opposite, first):
    misprinted = 0
    for length, paces, distance in itertools.product((2, 5), [(1, 1), (1, 3), (4, 1), (2, 3)], (2, 4)):
        best = brute_force(h_problem(length, opposite, paces, distance), length, first)
        assert our_formula(length, opposite, paces, distance, first) == best
        misprinted += printed_formula(length, opposite, paces, distance, first) != best
    assert misprinted > 0


def estimates(scene, train=0):
    return look(scene, "pairwise", facts=False)["observation"][train].tolist()


def conflicts(scene, side=0):
    return named(Conflicts, look(scene, "pairwise")["observation"][0, FACTS + side * len(Conflicts._fields) :])


def test_a_train_alone_sees_its_own_arrival():
    scene = posed(drawn_scenario(h_shape(5), [DrawnTrain("A", "east", "X", 0.5)]), PLACED)
    assert estimates(scene) == pytest.approx([of_limit(20), NEVER, NEVER, of_limit(21)])


def test_a_slow_train_is_told_to_stop_for_an_oncoming_fast_one():
    """Going first would delay the other by 24 - 2 steps, and waiting costs 7 - 4. Its other route would end at us."""
    scene = posed(h_problem(5, True, (4, 1), 2), PLACED)
    expected = {"go_count": count(1, 4), "go_delay": fine(22), "stop_count": count(1, 4), "stop_delay": fine(3)}
    assert conflicts(scene) == pytest.approx(expected | {"deadlocks": 0})
    assert estimates(scene) == pytest.approx([of_limit(40 + 22), NEVER, NEVER, of_limit(40 + 3)])


def test_a_fast_train_is_told_to_go_ahead_of_a_slow_one_that_joins():
    scene = posed(h_problem(5, False, (1, 3), 2), PLACED)
    expected = dict.fromkeys(Conflicts._fields, 0) | {"go_count": count(2, 4)}
    assert conflicts(scene) == pytest.approx(expected)
    assert estimates(scene) == pytest.approx([of_limit(10), NEVER, NEVER, of_limit(11)])


def test_a_train_must_stop_for_one_that_is_in_the_section():
    """At time 4, the other will clear the section in 5 steps, and we could enter it in 2 steps."""
    scene = posed(h_problem(5, True, (4, 1), 2), 4)
    assert conflicts(scene)["stop_delay"] == pytest.approx(fine(3))
    assert conflicts(scene)["deadlocks"] == count(1)  # if it turns towards us


def test_a_crossing_is_a_section_of_one_cell():
    trains = [DrawnTrain("A", "east", "B", 0.25), DrawnTrain("C", "south", "D", Fraction(1, 3))]
    scene = posed(drawn_scenario("  |\n  C\n-A+B-\n  D\n  |", trains), PLACED)
    assert estimates(scene) == pytest.approx([of_limit(8), NEVER, NEVER, of_limit(8 + 2)])
    assert estimates(scene, train=1) == pytest.approx([of_limit(6 + 2), NEVER, NEVER, of_limit(6 + 1)])


@pytest.mark.parametrize(("drawing", "turn"), [("  /--\\\n-A<-->B-", 1), ("-A<-->B-\n  \\--/", 2)])
def test_the_values_are_in_the_order_forward_left_right_stop(drawing, turn):
    expected = np.array([of_limit(4), NEVER, NEVER, of_limit(5)])
    expected[turn] = of_limit(6)
    assert estimates(posed(drawn_scenario(drawing, [DrawnTrain("A", "east", "B")]), 3)) == pytest.approx(expected)
