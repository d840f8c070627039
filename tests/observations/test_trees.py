import numpy as np
import pytest

from flatgym import DrawnTrain, drawn_scenario
from flatgym.observations.binary_tree import Section
from flatgym.observations.facts import FACTS
from flatgym.observations.tree import Joining, Properties
from support.scenes import REPAIR, YARD, busy_yard, count, fine, look, named, near, of_limit, posed

ROOT, LEFT_CHILD, RIGHT_CHILD = range(3)


def sections(scene, observation, depth, train=0):
    """By side and section. Both trees have three sections at these depths."""
    return look(scene, observation, depth=depth)["observation"][train, FACTS:].reshape(2, 3, -1)


def test_binary_tree_up_to_the_first_fork():
    left, right = sections(busy_yard(), "binary_tree", 2)
    assert named(Section, left[ROOT]) == pytest.approx(
        dict.fromkeys(Section._fields, 0)
        | {"exists": 1, "forks": 1, "on_shortest_path": 1, "time_to_end": fine(9), "time_to_target": of_limit(13)}
        | {"same_count": count(1), "same_nearest": near(2), "same_broken": count(1), "same_repair": fine(REPAIR)}
        | {"crossing_conflicts": count(1), "head_on_conflicts": count(1), "first_conflict": near(6)}
    )
    assert not right.any()


def test_binary_tree_tells_the_shortest_path_from_a_deviation():
    left, _ = sections(busy_yard(), "binary_tree", 2)
    assert named(Section, left[RIGHT_CHILD]) == pytest.approx(
        dict.fromkeys(Section._fields, 0)
        | {"exists": 1, "on_shortest_path": 1, "time_to_end": fine(13), "time_to_target": of_limit(13)}
        | {"opposite_count": count(1), "opposite_nearest": near(11)}
    )
    deviation = named(Section, left[LEFT_CHILD])  # it turns in the dead end, and forks on the way back
    assert (deviation["on_shortest_path"], deviation["forks"]) == (0, 1)
    assert (deviation["time_to_end"], deviation["time_to_target"]) == pytest.approx((fine(26), of_limit(45)))


def test_binary_tree_counts_in_steps_and_sees_an_oncoming_breakdown():
    root, _, towards_a = (named(Section, values) for values in sections(busy_yard(), "binary_tree", 2, train=2)[0])
    assert (root["time_to_end"], root["time_to_target"]) == pytest.approx((fine(1 + 6 * 2), of_limit(12 * 2)))
    assert towards_a["opposite_nearest"] == pytest.approx(near(1 + 8 * 2))
    assert towards_a["opposite_repair"] == pytest.approx(fine(REPAIR))
    assert towards_a["opposite_broken"] == count(1)


def test_tree_has_the_properties_of_table_33():
    left, right = sections(busy_yard(), "tree", 1)
    nothing = dict.fromkeys(Properties._fields, 0) | {"slowest_speed": 1}
    assert named(Properties, left[ROOT]) == pytest.approx(
        nothing
        | {"length": fine(9), "total_distance": near(13), "same_direction": count(1), "other_train": near(2)}
        | {"conflict": near(6), "intersection": near(4), "other_repair": fine(REPAIR), "slowest_speed": 0.25}
        | {"before_start": count(1)}
    )
    assert named(Properties, left[RIGHT_CHILD]) == pytest.approx(
        nothing
        | {"length": fine(4), "total_distance": near(13), "opposite_direction": count(1), "other_train": near(11)}
        | {"own_target": near(13), "other_target": near(11)}
    )
    assert named(Properties, left[LEFT_CHILD])["total_distance"] == pytest.approx(near(45))
    assert not right.any()


def test_tree_of_a_broken_train_and_of_one_that_has_not_departed():
    assert named(Properties, sections(busy_yard(), "tree", 1, train=1)[0, ROOT])["own_repair"] == fine(REPAIR)
    waiting = named(Properties, sections(busy_yard(), "tree", 1, train=4)[0, ROOT])
    assert (waiting["length"], waiting["other_train"], waiting["before_start"]) == pytest.approx((fine(8), near(1), 0))


def test_tree_sees_trains_on_joining_paths():
    left, _ = sections(busy_yard(), "tree", 1)
    joining = {"joining": count(1), "first_join": near(4), "joining_speed": 1 / 3, "joining_repair": 0}
    assert named(Joining, left[ROOT, len(Properties._fields) :]) == pytest.approx(joining)
    assert left[RIGHT_CHILD, len(Properties._fields) :].tolist() == [0, 0, 1, 0]
    from_the_siding = sections(busy_yard(), "tree", 1, train=3)[0, ROOT, len(Properties._fields) :]
    assert from_the_siding == pytest.approx([count(2), near(5), 0.25, fine(REPAIR)])


def test_a_train_on_a_crossing_goes_in_neither_direction():
    trains = [DrawnTrain("A", "east", "D", speed=0.25), DrawnTrain("K", "north", "L")]
    root = named(Properties, sections(posed(drawn_scenario(YARD, trains), 3), "tree", 1)[0, ROOT])
    assert (root["same_direction"], root["opposite_direction"], root["other_train"]) == pytest.approx((0, 0, near(6)))


def test_the_thesis_layout_has_seven_sections_of_thirteen_values_a_side():
    whole = look(busy_yard(), "tree")["observation"][:, FACTS:].reshape(6, 2, 7, 17)
    bare = look(busy_yard(), "tree", facts=False, joins=False)["observation"]
    assert np.array_equal(bare, whole[..., :13].reshape(6, -1))


@pytest.mark.parametrize("facts", [False, True])
def test_a_mirrored_map_swaps_the_rows_of_the_partitioned_form(facts):
    def at_the_fork(*lines):
        scene = posed(drawn_scenario("\n".join(lines), [DrawnTrain("A", "east", "B")]), 3)
        return look(scene, "tree", depth=0, partitioned=True, facts=facts)["observation"][0]

    seen, mirrored = at_the_fork("  /-B-", "-A<----"), at_the_fork("-A<----", r"  \-B-")
    assert not np.array_equal(seen[0], seen[1])
    assert np.array_equal(seen, mirrored[::-1])
