import re

import pytest
from flatland.envs.grid.rail_env_grid import RailEnvTransitionsEnum as Kind
from hypothesis import given, settings
from hypothesis import strategies as st

from flatgym import DrawnTrain, FlatgymError, drawn_scenario
from flatgym.core.jit import NONE
from flatgym.rail.drawing import read_drawing


def kinds(drawing):
    return [[Kind(cell).name for cell in row] for row in read_drawing(drawing)[0].grid.tolist()]


def test_a_passing_loop_has_flatlands_cells():
    assert kinds(" /-\\\nA<->B") == [
        ["empty", "right_turn_from_south", "horizontal_straight", "right_turn_from_west", "empty"],
        [
            "dead_end_from_east",
            "simple_switch_east_left",
            "horizontal_straight",
            "simple_switch_west_right",
            "dead_end_from_west",
        ],
    ]


@pytest.mark.parametrize(
    ("drawing", "kind"),
    [
        (" | \n-+-\n | ", "diamond_crossing"),
        (" | \n-#-\n | ", "diamond_crossing"),
        (" | \n-*-\n | ", "double_slip_NW_SE"),
        (" | \n-< \n | ", "symmetric_switch_from_west"),
        (" | \n-^ \n | ", "simple_switch_south_right"),
        (" | \n-v \n | ", "simple_switch_north_left"),
    ],
)
def test_each_sign_is_its_cell(drawing, kind):
    network, _ = read_drawing(drawing)
    assert Kind(network.grid[1, 1]).name == kind
    assert network.level_free == ({(1, 1)} if "#" in drawing else set())


def test_parallel_lines_stay_apart():
    assert kinds("AB\n||\nCD")[0] == ["dead_end_from_south"] * 2
    assert [row[0] for row in kinds("A-D\nB-E\nC-F")] == ["dead_end_from_east"] * 3


def test_indentation_and_windows_line_ends_do_not_matter():
    assert kinds("\ufeff\r\n     /-\\  \r\n    A<->B\r\n") == kinds(" /-\\\nA<->B")


@pytest.mark.parametrize(
    ("drawing", "message"),
    [
        (" \n", "empty"),
        ("A-?", "column 2: '\\?' is no track"),
        ("A-A", "names two cells"),
        ("A-<-B", "does not connect"),
        ("A", "does not connect"),
    ],
)
def test_a_bad_drawing_says_where(drawing, message):
    with pytest.raises(FlatgymError, match=message):
        read_drawing(drawing)


def test_trains_get_their_cells_and_times():
    instance = drawn_scenario("-A-B-C-", [DrawnTrain("A", "east", "C", 0.33, 2, stops=[("B", 5, 9)])], step_limit=50)
    (train,), network = instance.trains, instance.network
    assert (train.start, train.targets, 1 / train.speed) == (((0, 1), 1), network.nodes_in((0, 5)), 3)
    assert (train.earliest_departure, train.latest_arrival) == (2, 50)
    assert train.stops == ((network.nodes_in((0, 3)), 5, 9),)


@pytest.mark.parametrize(
    ("train", "message"),
    [
        (("Z", "east", "B"), "unknown cell 'Z'; choose from A, B"),
        (("A", "up", "B"), "unknown heading"),
        (("A", "north", "B"), "along the track"),
        (("A", "east", ""), "target"),
        (("A", "east", "B", 0), "speed"),
        (("A", "east", "B", "1/2"), "speed"),
        (("A", "east", "B", 1, 2.5), "earliest_departure"),
        (("A", "east", "B", 1, 0, "noon"), "latest_arrival"),
        (("A", "east", "B", 1, 0, None, ["B"]), "a stop must be its platforms"),
    ],
)
def test_a_bad_train_is_refused(train, message):
    with pytest.raises(FlatgymError, match=message):
        drawn_scenario("-A-B-", [train])


@pytest.mark.parametrize("breakdown", [(0, 0, 5), (1, 1, 5), (1, 0, 0), (1.5, 0, 5), (1, 0)])
def test_a_bad_breakdown_is_refused(breakdown):
    with pytest.raises(FlatgymError, match="a breakdown must be"):
        drawn_scenario("-A-B-", [("A", "east", "B")], breakdowns=[breakdown])


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 30), st.integers(0, 2), st.text("-|/\\<>^v+#*AZ \n\t", max_size=3))
def test_any_damage_gives_connected_track_or_one_line(place, lost, junk):
    drawing = " /-\\ |\nA<->-*-B\n     |"
    try:
        network, _ = read_drawing(drawing[:place] + junk + drawing[place + lost :])
    except FlatgymError as error:
        assert re.fullmatch(r"drawing, row \d+, column \d+: .*", str(error))
    else:
        assert (network.nodes["exits"][:, 0] != NONE).all()
        assert (network.nodes["opposite"] != NONE).all()


@pytest.mark.parametrize(
    ("drawing", "trains", "message"),
    [
        ("A" + "-" * 511 + "B", [DrawnTrain("A", "east", "B")], "side must be at most 512"),
        ("-AB-", [DrawnTrain("A", "east", "B")] * 10_001, "trains must be at most 10,000"),
        ("-AB-", [DrawnTrain("A", "east", "B", stops=[("A", 0, 9)] * 101)], "stops must be at most 100"),
    ],
    ids=["side", "trains", "stops"],
)
def test_a_drawn_scenario_past_a_limit_is_refused(drawing, trains, message):
    with pytest.raises(FlatgymError, match=message):
        drawn_scenario(drawing, trains)
