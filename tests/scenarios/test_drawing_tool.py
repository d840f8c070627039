"""The JSON of Flatland's drawing tool as a scenario."""

import functools
import operator
import re
from fractions import Fraction

import pytest

from flatgym import FlatgymError
from flatgym.scenarios.catalog import open_suite
from flatgym.scenarios.instance import Stop, Train
from flatgym.scenarios.sources import open_source
from support import shared_file
from support.drawing_tool import EAST, WEST, drawing, written

MISSING = object()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_it_gives_the_trains_and_their_timetable(tmp_path, encoding):
    instance = open_source(written(tmp_path, encoding=encoding)).draw(None)
    network = instance.network
    stop = Stop((network.node(((0, 6), EAST)),), earliest_departure=10, latest_arrival=8)
    assert instance.trains == (
        Train(((0, 1), EAST), network.nodes_in((0, 12)), Fraction(1), 0, 18, (stop,)),
        Train(((0, 12), WEST), network.nodes_in((0, 1)), Fraction(3, 5), 20, 45),
    )
    assert (instance.step_limit, len(instance.breakdowns), instance.unsupported) == (90, 0, None)


def test_the_challenges_sample_equals_its_save():
    drawn = open_source(shared_file("data/ecml2026/level_0_scenario_1.json")).draw(None)
    saved = open_source(shared_file("data/scenarios/level_0_scenario_1.pkl")).draw(None)
    assert (drawn.trains, drawn.step_limit) == (saved.trains, saved.step_limit)
    assert (drawn.network.grid == saved.network.grid).all() and drawn.network.level_free == saved.network.level_free


def test_a_file_is_a_suite_of_one(tmp_path):
    assert [entry.scenario for entry in open_suite(written(tmp_path))] == [tmp_path / "railway.json"]


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("grid", MISSING, "grid is missing"),
        ("grid 0 3", "rail", "grid[0][3]: Input should be a valid integer"),
        ("grid 0 3", 70_000, "grid[0][3]: Input should be less than 65536"),
        ("grid 0 3", MISSING, "the length of grid[0] must be 14"),
        ("grid 0", [0] * 14, "grid holds no track"),
        ("grid", [[0]] * 513, "grid: List should have at most 512 items"),
        ("gridDimensions rows", 2, "gridDimensions.rows must be 1"),
        ("overpasses", [[4, 0]], "overpasses[0] must be on the map"),
        ("stations 1 r", 3, "stations[1] must be on a track"),
        ("stations 1 c", MISSING, "stations[1].c is missing"),
        ("flatlandLine", MISSING, "flatlandLine holds no trains"),
        ("flatlandLine agent_speeds 1", 0, "flatlandLine.agent_speeds[1]: Input should be greater"),
        ("flatlandLine agent_speeds 1", MISSING, "the length of flatlandLine.agent_speeds must be 2"),
        ("flatlandLine agent_targets 0", [1, 1], "flatlandLine.agent_targets[0] must be on a track"),
        ("flatlandLine agent_positions 0 1 0", [0, 20], "flatlandLine.agent_positions[0][1][0] must be on a track"),
        ("flatlandLine agent_positions 1", [], "the length of flatlandLine.agent_positions[1] must be 1"),
        ("flatlandLine agent_directions 0 1", [0], "flatlandLine.agent_directions[0][1] must be along the track"),
        ("flatlandLine agent_directions 0 1", [], "the length of flatlandLine.agent_directions[0][1] must be 1"),
        ("flatlandTimetable", MISSING, "flatlandTimetable is missing"),
        ("flatlandTimetable latest_arrivals 0 1", MISSING, "flatlandTimetable.latest_arrivals[0] must be 3"),
        ("flatlandTimetable earliest_departures 0 1", 2.5, "flatlandTimetable.earliest_departures[0][1]: Input"),
        ("flatlandTimetable max_episode_steps", None, "flatlandTimetable.max_episode_steps must be 1 or more"),
    ],
)
def test_a_broken_file_names_the_field(tmp_path, field, value, message):
    *outer, last = (int(key) if key.isdigit() else key for key in field.split())
    holder = functools.reduce(operator.getitem, outer, content := drawing())
    if value is MISSING:
        del holder[last]
    else:
        holder[last] = value
    with pytest.raises(FlatgymError, match=rf"railway\.json: .*{re.escape(message)}"):
        open_source(written(tmp_path, content))


@pytest.mark.parametrize("text", ["", "[]", '{"grid": [[1', "[" * 100_000], ids=["empty", "list", "cut off", "deep"])
def test_other_text_is_refused(tmp_path, text):
    (tmp_path / "other.json").write_text(text)
    with pytest.raises(FlatgymError, match=r"other\.json: not a file of Flatland's drawing tool"):
        open_source(tmp_path / "other.json")
