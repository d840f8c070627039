"""docs/timetables.md against the code."""

import ast
import dataclasses
import re

import flatgym
from flatgym.scenarios.instance import SCORINGS
from flatgym.scenarios.sources import open_source
from support import CHECKOUT

MANUAL = (CHECKOUT / "docs" / "timetables.md").read_text(encoding="utf-8")


def block(language):
    return re.search(rf"```{language}\n(.*?)```", MANUAL, re.DOTALL)[1]


def test_the_example_runs():
    exec(block("python"), names := {})
    assert len(names["table"]) == 4 and (names["table"]["deadlocked"] == 0).all()


def test_the_settings_file_has_a_calm_kind_and_a_bad_one(tmp_path):
    (tmp_path / "day.toml").write_text(block("toml"))
    calm, bad = map(open_source(tmp_path / "day.toml").draw, range(2))
    assert (len(calm.trains), calm.delays.rate) == (8, 0) and len(bad.trains) >= 12 and bad.delays.rate >= 1 / 8


def test_it_lists_every_setting_with_its_default():
    table = MANUAL[MANUAL.index("## Settings") : MANUAL.index("## A settings file")]
    listed = {name: ast.literal_eval(text) for name, text in re.findall(r"^\| `(\w+)` \| `(.+?)` \|", table, re.M)}
    assert listed == {field.name: field.default for field in dataclasses.fields(flatgym.Timetables)[1:]}


def test_the_penalties_are_those_in_use():
    listed = [tuple(map(float, row)) for row in re.findall(r"\| ([\d.]+) \| ([\d.]+) \|$", MANUAL, re.MULTILINE)]
    names = (
        "target_not_reached_minimum_penalty",
        "cancellation_factor",
        "intermediate_not_served_penalty",
        "intermediate_late_arrival_penalty_factor",
        "intermediate_early_departure_penalty_factor",
        "collision_factor",
    )
    assert listed[1:] == [(getattr(SCORINGS["default"], name), getattr(SCORINGS["ecml2026"], name)) for name in names]
