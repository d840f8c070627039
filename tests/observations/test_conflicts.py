"""The conflicts and the subgraph, on a line with a passing loop."""

import re

import pytest

from flatgym import DrawnTrain, drawn_scenario
from flatgym.observations.conflict_features import CONFLICT_FEATURES, ROUTE_FEATURES, ConflictFeatures, RouteFeatures
from flatgym.observations.facts import FACTS
from flatgym.observations.subgraph import TRACK_FEATURES, TrackFeatures
from support import CHECKOUT
from support.scenes import count, look, named, posed

#    01234567890123456
LOOP = r"""
     /-----\
-A-B-<----->--C-D-
"""


def seen_by_first(observation, others, **options):
    """The left side's values for a train in column 1 that runs east to column 16."""
    scene = posed(drawn_scenario(LOOP, [DrawnTrain("A", "east", "D"), *others]), 2)
    return look(scene, observation, **options)["observation"][0, FACTS:]


def conflicts_of(*others):
    values = seen_by_first("conflicts", others)
    slots = [named(ConflictFeatures, values[ROUTE_FEATURES + slot * CONFLICT_FEATURES :]) for slot in range(6)]
    return named(RouteFeatures, values), slots


def assert_holds(features, **expected):
    assert {name: features[name] for name in expected} == pytest.approx(expected)


def test_a_train_alone_has_no_conflicts():
    route, slots = conflicts_of()
    assert_holds(route, is_opposed=0, will_meet=0, next_bypass=1 - count(4, 8))
    assert not any(value for slot in slots for value in slot.values())


def test_an_oncoming_train_is_a_head_on_conflict_with_a_siding_before_the_meeting():
    route, slots = conflicts_of(DrawnTrain("C", "west", "B"))
    assert_holds(route, is_opposed=1, will_meet=1, meetings=count(1, 2), next_meeting=1 - count(3, 8))
    assert_holds(slots[0], present=1, head_on=1, my_distance=count(3, 8), it_is_in=1, has_siding=1, its_speed=1)
    assert_holds(slots[0], length=count(11, 8), i_clear_by=count(-12, 12), it_clears_by=count(-8, 12))
    assert [slot["present"] for slot in slots] == [1, 0, 0, 0, 0, 0]


def test_a_slow_train_ahead_is_a_conflict_from_behind():
    route, slots = conflicts_of(DrawnTrain("B", "east", "C", speed=0.25))
    assert_holds(route, is_opposed=0, ahead=count(1, 3), next_train=1 - count(2, 8))
    assert_holds(slots[4], present=1, head_on=0, my_distance=count(2, 8), its_speed=0.25)
    assert [slot["present"] for slot in slots] == [0, 0, 0, 0, 1, 0]


def test_the_subgraph_shows_the_opposed_line_and_the_free_loop_that_rejoins_it():
    values = seen_by_first("graph", [DrawnTrain("C", "west", "B")], sections=4)
    nodes = [named(TrackFeatures, values[node * TRACK_FEATURES :]) for node in range(8)]
    sections, branches = nodes[::2], nodes[1::2]
    assert [branch["present"] for branch in branches] == [1, 0, 0, 0]
    assert_holds(sections[0], length=count(4, 8), against=0)
    assert_holds(sections[1], length=count(5, 8), is_opposed=1, against=0)
    assert_holds(sections[2], is_opposed=1, against=count(1))
    assert_holds(branches[0], length=count(8, 8), is_opposed=0, detour=count(2, 8), leads_to=2 / 4)


def test_a_way_is_open_while_the_loop_is_free():
    """The oncoming train can pass a train in the loop, but not one on the single line."""
    route, slots = conflicts_of(DrawnTrain("C", "west", "B"))
    assert_holds(route, my_way=0.25 + 0.75 * (1 - count(11, 8)))
    assert_holds(slots[0], its_way=0, i_close_its_way=0)


def test_the_manual_names_every_feature_in_order_and_its_examples_run():
    page = (CHECKOUT / "docs" / "conflicts.md").read_text(encoding="utf-8")
    listed = re.findall(r"`(\w+)`", "".join(re.findall(r"^\| (`.*?) \|", page, re.MULTILINE)))
    assert listed == [*RouteFeatures._fields, *ConflictFeatures._fields, *TrackFeatures._fields]
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, {})
