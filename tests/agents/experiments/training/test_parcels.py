"""A scenario's files travel with a run."""

import shutil

import pytest

from flatgym.agents.experiments.training.parcels import anchored, pack
from flatgym.scenarios.sources import open_source
from support.drawing_tool import written


@pytest.mark.parametrize("name", ["railway.json", "timetables:railway.json", "settings/day.toml"])
def test_a_scenario_is_the_same_in_another_directory_and_on_another_machine(name, tmp_path, monkeypatch):
    here, there = tmp_path / "here", tmp_path / "there"
    (here / "settings").mkdir(parents=True), there.mkdir(), written(here)
    (here / "settings" / "day.toml").write_text("trains = 3\nmap = '../railway.json'  # Zürich\n", "utf-16")
    monkeypatch.chdir(here)
    trains, absolute = open_source(name).draw(0).trains, anchored(name)
    monkeypatch.chdir(there)
    assert open_source(absolute).draw(0).trains == trains
    parcel = pack(absolute)
    shutil.rmtree(here)
    assert open_source(parcel.unpack(there / "0")).draw(0).trains == trains


@pytest.mark.parametrize("name", ["flatland3/4", "timetables:flatland3/4"])
def test_a_generated_scenario_needs_no_file(name):
    assert (anchored(name), pack(name)) == (name, None)
