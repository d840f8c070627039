"""docs/scenarios.md against the code."""

import re
from dataclasses import fields

import pytest

from flatgym import Scenario
from flatgym.scenarios.config import MAX_SIDE, MAX_STEPS, MAX_STOPS, MAX_TRAINS
from support import CHECKOUT

MANUAL = (CHECKOUT / "docs" / "scenarios.md").read_text(encoding="utf-8")
RESUMING, DRAWING = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)


@pytest.mark.filterwarnings("ignore:.*cities")
def test_the_saved_episode_goes_on(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(RESUMING, names := {})
    assert names["env"].engine.instance.time == 20


def test_the_drawing_is_a_scenario():
    exec(DRAWING, names := {})
    assert names["env"].possible_agents == ["train_0", "train_1"]


def test_it_names_every_setting_and_limit():
    limits = [f"| {limit:,} " for limit in (MAX_SIDE, MAX_TRAINS, MAX_STEPS, MAX_STOPS)]
    assert [text for text in (*limits, *(f"`{field.name}`" for field in fields(Scenario))) if text not in MANUAL] == []
