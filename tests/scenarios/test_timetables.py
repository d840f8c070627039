"""Lines, timetables and disruptions that are drawn on a given map."""

import pickle
from collections import defaultdict

import numpy as np
import pytest

import flatgym
from flatgym import FlatgymError, Timetables
from flatgym.agents.policy import play
from flatgym.agents.registry import new_policy
from flatgym.engines.alone import score_alone
from flatgym.engines.engine import new_engine
from flatgym.scenarios.sources import open_source
from support import CHECKOUT, shared_file
from support.drawing_tool import EAST, drawing, written
from support.environments import SMALL, episode, frozen, line

CALM = {"malfunction_interval": 0, "delay_interval": 0}


def content(instance):
    """All that makes an episode."""
    delays = instance.random_state and instance.random_state[1].tobytes()
    return instance.network.grid.tobytes(), instance.trains, instance.breakdowns.tobytes(), delays


def by_line(instance):
    lines = defaultdict(list)
    for train in instance.trains:
        lines[train.start, train.targets].append(train)
    return lines


def test_a_lines_times_follow_from_its_speed_slack_dwell_and_period(tmp_path):
    kind = Timetables(written(tmp_path), trains=3, lines=1, period=30, speeds=[0.5], slack=1.5, dwell=4, **CALM)
    source = open_source(kind)
    instance = next(drawn for drawn in map(source.draw, range(20)) if drawn.trains[0].start == ((0, 1), EAST))
    first = instance.trains[0].earliest_departure
    times = [(t.earliest_departure, *t.stops[0][:0:-1], t.latest_arrival) for t in instance.trains]
    # Two steps to enter the map, 5 cells to B and 6 more to C, at 3 steps a cell.
    assert (np.array(times) - first).tolist() == [[0, 17, 21, 39], [30, 47, 51, 69], [60, 77, 81, 99]]
    assert first < 30 and instance.step_limit == 2 * (first + 99)
    assert not len(instance.breakdowns) and not instance.effects


def test_values_are_drawn_from_their_ranges(tmp_path):
    ranges = {"trains": (3, 6), "malfunction_interval": (50, 100), "delay_interval": (4, 8)}
    source = open_source(Timetables(written(tmp_path), lines=2, delay_duration=(1, 3), **ranges))
    instances = [source.draw(seed) for seed in range(40)]
    assert {len(instance.trains) for instance in instances} == {3, 4, 5, 6} and source.bounds.trains == 6
    intervals = np.array([(1 / instance.malfunctions.rate, 1 / instance.delays.rate) for instance in instances])
    assert intervals.min(axis=0) == pytest.approx([55, 4.4], rel=0.1)
    assert intervals.max(axis=0) == pytest.approx([95, 7.6], rel=0.06)
    assert {instance.delays[1:] for instance in instances} == {(1, 3)}
    expected = sum(len(drawn.trains) * drawn.step_limit * drawn.malfunctions.chance for drawn in instances)
    assert sum(len(instance.breakdowns) for instance in instances) == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("railway", [SMALL, "drawing", "challenge"])
def test_a_train_alone_can_keep_its_timetable(railway, tmp_path):
    if isinstance(railway, str):
        railway = written(tmp_path) if railway == "drawing" else shared_file("data/ecml2026/level_0_scenario_1.json")
    source = open_source(Timetables(railway, trains=6, lines=6, slack=1.1, **CALM), scoring="ecml2026")
    assert [score_alone(source.draw(seed)) for seed in range(5)] == [1] * 5


@pytest.mark.parametrize("generated", [False, True])
def test_training_validation_and_evaluation_draw_apart(generated, tmp_path):
    railway = SMALL if generated else written(tmp_path)
    training = open_source(Timetables(railway))
    sources = training, open_source(Timetables(railway), validation=True), training.for_evaluation()
    episodes = [[content(source.draw(seed)) for seed in range(2)] for source in sources]
    for part in range(0 if generated else 1, 4):
        seen = [{drawn[part] for drawn in own} for own in episodes]
        assert len(set.union(*seen)) == sum(map(len, seen))
    assert content(open_source(Timetables(railway, split="evaluation")).draw(1)) == episodes[2][1]
    assert content(pickle.loads(pickle.dumps(training)).draw(0)) == episodes[0][0]


def test_the_stations_of_a_save_are_where_its_trains_call():
    own = line(("A", "east", "C", 1, 0, 20, [("B", 0, 20)]))
    instance = open_source(Timetables(own, trains=20, lines=20)).draw(0)
    place = instance.network.place
    calls = {
        (train.start[0][1], *(place(stop.platforms[0])[0][1] for stop in train.stops), place(train.targets[0])[0][1])
        for train in instance.trains
    }
    assert calls == {(1, 4, 7), (7, 4, 1)}


def test_own_timetable_draws_only_disruptions(tmp_path):
    own = open_source(written(tmp_path)).draw(None)
    source = open_source(Timetables(tmp_path / "railway.json", own_timetable=True, malfunction_interval=10))
    first, second = source.draw(0), source.draw(1)
    assert (first.trains, first.step_limit) == (second.trains, second.step_limit) == (own.trains, own.step_limit)
    assert first.breakdowns.tolist() != second.breakdowns.tolist()


def test_both_engines_play_the_same_drawn_episode(tmp_path):
    kind = Timetables(written(tmp_path), trains=3, lines=2, period=10, malfunction_interval=40, delay_interval=2)
    envs = [flatgym.parallel_env(kind, scoring="ecml2026", engine=engine) for engine in ("compiled", "flatland")]
    assert frozen(episode(envs[0], 2)) == frozen(episode(envs[1], 2))
    assert envs[0].engine.instance.scoring_name == "ecml2026"


def settings_file(folder, text):
    written(folder)
    (folder / "settings.toml").write_text(text)
    return folder / "settings.toml"


TWO_KINDS = 'map = "railway.json"\nlines = 1\n[[kind]]\ntrains = 2\n[[kind]]\ntrains = [3, 3]\nslack = 2\n'


def test_a_files_kinds_take_turns_and_equal_those_made_in_python(tmp_path):
    source = open_source(str(settings_file(tmp_path, TWO_KINDS)))
    assert [len(source.draw(seed).trains) for seed in range(4)] == [2, 3, 2, 3]
    in_python = Timetables(tmp_path / "railway.json", lines=1, trains=3, slack=2)
    assert content(source.draw(1)) == content(open_source(in_python).draw(1))


def test_the_prefix_stands_for_the_default_settings(tmp_path):
    path = written(tmp_path)
    assert content(open_source(f"timetables:{path}").draw(3)) == content(open_source(Timetables(path)).draw(3))


def test_evaluation_plays_each_kind_as_a_test_on_timetables_that_training_never_draws(tmp_path):
    path = settings_file(tmp_path, TWO_KINDS)
    table = flatgym.evaluate(["idle"], scenario=path, episodes=2, workers=0, quiet=True)
    assert table[["test", "level", "trains"]].to_numpy().tolist() == [[0, 0, 2], [0, 1, 2], [1, 0, 3], [1, 1, 3]]

    def idle_scores(source):
        return [play(new_policy("idle"), new_engine(source.draw(seed))).score for seed in (0, 2, 1, 3)]

    assert table["score"].tolist() == idle_scores(open_source(path).for_evaluation()) != idle_scores(open_source(path))


def test_the_fingerprint_follows_the_map_and_not_its_place(tmp_path):
    (tmp_path / "moved").mkdir()
    here, moved = (open_source(settings_file(folder, TWO_KINDS)) for folder in (tmp_path, tmp_path / "moved"))
    written(tmp_path, {**drawing(), "stations": drawing()["stations"][1:]})
    assert here.fingerprint() == moved.fingerprint() != open_source(tmp_path / "settings.toml").fingerprint()


def test_the_example_for_the_challenge_draws_every_kind():
    shared_file("data/ecml2026/level_0_scenario_1.json")
    instances = list(map(open_source(CHECKOUT / "examples" / "ecml_timetables.toml").draw, range(7)))
    assert [bool(instance.malfunctions.rate) + bool(instance.delays.rate) for instance in instances] == [
        *(0, 0, 0, 1, 2, 2, 2)
    ]
    assert all(len(by_line(instance)) > 1 and not instance.unsupported for instance in instances)


@pytest.mark.parametrize(
    "settings",
    [
        {"trains": 0},
        {"trains": 10**9},
        {"trains": (9, 3)},
        {"lines": 2.5},
        {"stops": (1, 2, 3)},
        {"period": 50_000},
        {"speeds": []},
        {"speeds": 1},
        {"slack": 0.5},
        {"malfunction_interval": float("nan")},
        {"delay_interval": (0, 10)},
        {"delay_duration": "long"},
        {"own_timetable": "yes"},
        {"split": "test"},
    ],
    ids=str,
)
def test_a_wrong_setting_is_named(settings):
    with pytest.raises(FlatgymError, match=next(iter(settings))):
        Timetables(SMALL, **settings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("trains = 3", r"settings\.toml: map is missing"),
        ('map = "railway.json"\ntrain = 3', r"settings\.toml: unknown key 'train'; choose from .*trains"),
        ('map = "railway.json"\nformat = 2', r"settings\.toml: format must be 1"),
        ('map = "railway.json"\n[kind]\ntrains = 3', r"settings\.toml: .*\[\[kind\]\]"),
        ('map = "railway.json"\n[[kind]]\ntrains = -3', r"settings\.toml: trains must be"),
        ('map = "settings.toml"', r"settings\.toml: map must be"),
        ('map = "lost.json"', r"lost\.json: No such file"),
        ('map = "flatland3/0-3"', "map must be one"),
        ('map = "flatland3/0"\nown_timetable = true', "own_timetable needs a map that comes with trains"),
    ],
)
def test_a_wrong_file_is_named(tmp_path, text, message):
    with pytest.raises(FlatgymError, match=message):
        open_source(settings_file(tmp_path, text))


def test_a_map_without_a_possible_line_is_refused(tmp_path):
    bare = {"grid": drawing()["grid"], "stations": drawing()["stations"][:1]}
    with pytest.raises(FlatgymError, match=r"railway\.json: a line needs two stations"):
        open_source(Timetables(written(tmp_path, bare)))
    apart = {"grid": drawing()["grid"] * 2, "stations": [{"id": row, "r": row, "c": 1} for row in range(2)]}
    with pytest.raises(FlatgymError, match="no station of the map can be reached from another"):
        open_source(Timetables(written(tmp_path, apart)))
