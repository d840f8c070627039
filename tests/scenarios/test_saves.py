"""Saves of every version. Flatland's wheel carries old ones, in `env_data`."""

import pickle
import sys
from fractions import Fraction
from importlib.resources import files
from pathlib import Path

import msgpack_numpy
import numpy as np
import pytest
from flatland.envs import malfunction_effects_generators as effects
from flatland.envs.malfunction_generators import MalfunctionProcessData
from flatland.envs.observations import TreeObsForRailEnv
from flatland.envs.persistence import RailEnvPersister
from flatland.envs.predictions import ShortestPathPredictorForRailEnv
from hypothesis import given, settings
from hypothesis import strategies as st
from msgpack.fallback import Packer

from flatgym import FlatgymError
from flatgym.agents.policy import play
from flatgym.agents.registry import new_policy
from flatgym.core.errors import say_once
from flatgym.engines.engine import FlatlandEngine, new_engine
from flatgym.scenarios.catalog import open_suite
from flatgym.scenarios.io.railenv import read_rail_env
from flatgym.scenarios.io.saves import MAX_SAVE_BYTES
from flatgym.scenarios.sources import open_source
from support import shared_file
from support.differential import compare
from support.rail_envs import reset, sparse_env

pytestmark = pytest.mark.filterwarnings("ignore:some trains face")
PACKAGED = files("env_data")
OLD = {"grid": [[4, 1025, 1025, 256]], "agents_static": [[[0, 1], 1, [0, 3], 0, {"speed": 0.5}]], "agents": []}
fuzz = settings(max_examples=200, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("saves") / "env.pkl"


@pytest.fixture(scope="module")
def current():
    """What this version of Flatland saves, pickled."""
    return pickle.dumps(RailEnvPersister.get_full_state(reset(sparse_env(trains=2))))


def load(path, content):
    path.write_bytes(content if isinstance(content, bytes) else pickle.dumps(content))
    return open_source(path).draw(None)


def as_msgpack(save):
    return Packer(default=msgpack_numpy.encode, use_bin_type=False).pack(save)


def facts(instance):
    network, events = instance.network, instance.breakdowns.tolist()
    return network.grid.tolist(), network.level_free, instance.trains, instance.step_limit, events


def run(env, steps):
    for _ in range(steps):
        env.step(dict.fromkeys(env.get_agent_handles(), 2))
    return env


@pytest.mark.parametrize(
    ("name", "trains", "step_limit", "stops", "bridges"),
    [
        ("olten.pkl", 52, 1300, True, 0),
        ("example_3_scenario.pkl", 266, 1470, True, 2),
        ("level_0_scenario_1.pkl", 2, 350, True, 35),
        ("Test_9_Level_1.pkl", 100, 2731, False, 0),
        ("complex_scene.pkl", 8, 720, False, 0),
        ("test_002.mpk", 2, 360, False, 0),
        ("test_env_loop.pkl", 1, 100, False, 0),
    ],
)
def test_published_saves_play_to_the_end(name, trains, step_limit, stops, bridges):
    instance = open_source(shared_file(f"data/scenarios/{name}")).draw(None)
    assert (len(instance.trains), instance.step_limit, len(instance.network.level_free)) == (
        trains,
        step_limit,
        bridges,
    )
    assert any(train.stops for train in instance.trains) == stops
    result = play(new_policy("cpr"), new_engine(instance, "compiled"))
    assert result.arrived > 0
    assert result.deadlocked == 0


def test_a_published_save_plays_as_flatland_plays_it():
    path = shared_file("data/scenarios/olten.pkl")
    env, instance = RailEnvPersister.load_new(path)[0], open_source(path).draw(None)
    assert facts(instance) == facts(read_rail_env(env))
    assert compare(env, 0, instance, most_steps=60)["state MALFUNCTION_OFF_MAP"]


@pytest.mark.parametrize("name", ["railway/example_network_002.pkl", "tests/test_001.pkl", "tests/Test_2_Level_0.pkl"])
def test_old_saves_have_the_trains_that_flatland_reads(name):
    theirs = read_rail_env(RailEnvPersister.load_new(str(PACKAGED / name))[0])
    ours = open_source(str(PACKAGED / name)).draw(None)
    assert ours.trains == tuple(
        train._replace(latest_arrival=min(train.latest_arrival, ours.step_limit)) for train in theirs.trains
    )


def test_a_flatland_2_save_starts_where_its_train_began(caplog):
    say_once.cache_clear()
    instance = open_source(str(PACKAGED / "tests/test_env_loop.pkl")).draw(None)
    (train,) = instance.trains
    assert (train.start, train.targets) == (((1, 3), 0), instance.network.nodes_in((3, 2)))
    assert "played from its start" in caplog.text


def test_a_save_with_three_way_switches_goes_to_the_flatland_engine():
    engine = new_engine(open_source(str(PACKAGED / "railway/basic_elements_test.pkl")).draw(None))
    assert isinstance(engine, FlatlandEngine)


def test_an_old_save_gets_defaults_and_a_notice(path, caplog):
    say_once.cache_clear()
    instance = load(path, as_msgpack({**OLD, "malfunction": (np.float64(250), 3, 9), "distance_map": np.ones((1, 4))}))
    (train,) = instance.trains
    assert (instance.step_limit, train.earliest_departure, train.latest_arrival) == (200, 0, 200)
    assert (train.speed, instance.malfunctions) == (Fraction(1, 2), (1 / 250, 3, 9))
    assert all(words in caplog.text for words in ("env.pkl", "no step limit", "no timetable", "rate of 250"))


@pytest.mark.parametrize("used", [False, True])
def test_a_current_save_is_the_episode_that_flatland_loads(path, used, caplog):
    writer = TreeObsForRailEnv(1, ShortestPathPredictorForRailEnv(3))  # its notes are saved too
    env = reset(sparse_env(2, trains=3, size=32, cities=4, stops=1, level_free=1.0, obs_builder_object=writer))
    if used:
        reset(run(env, 7))
    RailEnvPersister.save(env, path, save_distance_maps=True)
    instance = open_source(path).draw(None)
    assert facts(instance) == facts(read_rail_env(RailEnvPersister.load_new(path)[0]))
    assert len(instance.breakdowns) > 0
    assert str(path) not in caplog.text


@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
def test_any_pickle_protocol_is_read(path, current, protocol):
    save = pickle.loads(current)
    save["grid"] = np.asfortranarray(save["grid"], np.uint16)
    assert facts(load(path, pickle.dumps(save, protocol))) == facts(load(path, current))


@pytest.mark.parametrize("save", [RailEnvPersister.save, RailEnvPersister.save_episode])
def test_a_save_from_the_middle_of_an_episode_plays_it_from_the_start(path, save, caplog):
    say_once.cache_clear()
    env = reset(sparse_env(record_steps=True))
    start = read_rail_env(env)
    save(run(env, start.step_limit // 2), str(path))
    assert any(agent.current_configuration for agent in env.agents)
    assert facts(open_source(path).draw(None)) == facts(start)
    assert "played from its start" in caplog.text


@pytest.mark.parametrize(
    "settings",
    [("malfunction_rate", "min_duration", "max_duration"), (1, 2, 4), (0.5, 2.0, 4.0), (None, None, None)],
    ids=["field names", "whole rate", "float durations", "none"],
)
def test_malfunction_settings_that_flatland_ignores_are_ignored(path, current, settings):
    save = {**pickle.loads(current), "effects_generator": None, "malfunction": MalfunctionProcessData(*settings)}
    instance = load(path, save)
    assert compare(RailEnvPersister.load_new(path)[0], 0, instance, most_steps=30, thorough=False)["train-steps"] == 60
    assert (instance.malfunctions.rate, len(instance.breakdowns)) == (0, 0)


def test_every_save_in_flatlands_wheel_plays():
    paths = [path for path in Path(str(PACKAGED)).rglob("*") if path.suffix in (".pkl", ".mpk")]
    assert len(paths) > 15
    for path in paths:
        engine = new_engine(open_source(path).draw(None))
        engine.step(np.full(len(engine.world.trains), 2))
        assert engine.world.clock["time"] == 1


def test_the_ecml_suite_needs_only_the_twin():
    entries = open_suite(shared_file("data/ecml2026/suite"))
    instances = [open_source(entry.scenario).draw(None) for entry in entries]
    assert [instance.unsupported for instance in instances] == [None] * 35
    assert [instance.delays.rate > 0 for instance in instances] == [entry.test >= 4 for entry in entries]


def test_a_seed_gives_new_malfunctions_and_nothing_else(path, current):
    path.write_bytes(current)
    saved, first, again, second = (facts(open_source(path).draw(seed)) for seed in (None, 0, 0, 1))
    assert first == again
    assert saved[:-1] == first[:-1] == second[:-1]
    assert saved[-1] != first[-1] != second[-1]


@pytest.mark.parametrize(
    "effect",
    [
        effects.ConditionalMalfunctionEffectsGenerator(0.2, 1, 3, 5, 40, effects.on_map_state_condition),
        effects.IntermediateStopMalfunctionEffectsGenerator(0.5, 1, 3),
    ],
)
def test_saved_conditional_malfunctions_play_as_in_flatland(path, effect):
    RailEnvPersister.save(reset(sparse_env(rate=0, effects_generator=effect)), path)
    env, engine = RailEnvPersister.load_new(path)[0], new_engine(open_source(path).draw(None))
    while not engine.over:
        actions = np.full(5, 4 if env._elapsed_steps % 2 else 2)
        env.step(dict(enumerate(actions.tolist())))
        engine.step(actions)
        repairs = [agent.malfunction_handler.malfunction_down_counter for agent in env.agents]
        assert engine.world.trains["repair"].tolist() == repairs
    assert engine.world.trains["breakdowns"].any()


class TestNoCodeRuns:
    @pytest.fixture
    def marker(self, tmp_path, monkeypatch):
        """Appears if the module `bait` is imported."""
        (tmp_path / "bait.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()\nclass Thing: pass")
        monkeypatch.syspath_prepend(tmp_path)
        yield tmp_path / "ran"
        sys.modules.pop("bait", None)

    BAIT = b"\x80\x03cbait\nThing\n)R."

    def test_the_bait_works(self, marker):
        pickle.loads(self.BAIT)
        assert marker.exists()

    def test_a_class_outside_the_list(self, path, marker):
        with pytest.raises(FlatgymError, match=r"'bait\.Thing', which is not a type that Flatland saves"):
            load(path, self.BAIT)
        assert not marker.exists()

    def test_a_name_reached_through_an_allowed_module(self, path):
        with pytest.raises(FlatgymError, match="not a type that Flatland saves"):
            load(path, b"\x80\x04cfractions\nsys.getrecursionlimit\n)R.")

    def test_a_pickle_inside_messagepack(self, path, marker):
        array = {b"nd": True, b"kind": b"O", b"type": "|O", b"shape": [1], b"data": self.BAIT}
        with pytest.raises(FlatgymError, match="other than numbers"):
            load(path, as_msgpack({**OLD, "grid": array}))
        assert not marker.exists()

    @pytest.mark.parametrize(
        "state",
        [
            {"cls": "bait.Thing"},
            {
                "cls": f"{effects.__name__}.ConditionalMalfunctionEffectsGenerator",
                "specs": {"kwargs": {"condition_pkg": "bait", "condition_cls": "Thing"}},
            },
        ],
    )
    def test_a_class_named_in_the_effects(self, path, marker, state):
        with pytest.raises(FlatgymError, match=r"'bait\.Thing' is code"):
            load(path, {**OLD, "effects_generator": state})
        assert not marker.exists()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"<html>Not found</html>", "neither a pickle nor MessagePack"),
        (pickle.dumps(OLD)[:-9], "truncated"),
        (as_msgpack(OLD)[:-9], "truncated"),
        (b"\x80\x04Nr\xff\xff\xff\x7f.", "damaged"),
        ([1, 2], "holds no grid"),
        ({"grid": OLD["grid"]}, "no trains"),
        ({**OLD, "grid": [[4], [4, 256]]}, "damaged"),
        ({**OLD, "grid": [[4] * 513]}, "513 are more than the limit of 512"),
        ({**OLD, "agents_static": OLD["agents_static"] * 10_001}, "limit of 10,000"),
        ({**OLD, "max_episode_steps": 10**6}, "step limit must be from 0 to 100,000"),
        ({**OLD, "agents_static": [[[5, 1], 1, [0, 3]]]}, "train 0: a row must be"),
        ({**OLD, "agents_static": [[[0, 1], 1, [0, 9]]]}, "train 0: its target is not on a track"),
        ({**OLD, "malfunction": (0.1, 9, 3)}, "the longest malfunction"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_gives_its_name_and_the_cause(path, content, cause):
    with pytest.raises(FlatgymError, match=rf"env\.pkl: .*{cause}"):
        load(path, content)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.pkl").open("wb") as file:
        file.truncate(MAX_SAVE_BYTES + 1)
    with pytest.raises(FlatgymError, match="limit of 1024 MB"):
        open_source(tmp_path / "huge.pkl")


def assert_plays_or_gives_one_line(path, content):
    try:
        instance = load(path, content)
    except FlatgymError as error:
        assert str(error).startswith(str(path))
        assert "\n" not in str(error)
    else:
        engine = new_engine(instance)
        while not engine.over and engine.world.clock["time"] < 5:
            engine.step(np.full(len(instance.trains), 2))


@fuzz
@given(st.sampled_from(["test_env_loop.pkl", "test_002.mpk"]), st.integers(0, 889), st.binary(min_size=1, max_size=2))
def test_damaged_bytes_play_or_give_one_line(path, name, place, junk):
    content = (PACKAGED / "tests" / name).read_bytes()
    assert_plays_or_gives_one_line(path, content[:place] + junk + content[place + len(junk) :])


@settings(fuzz, max_examples=60)
@given(
    st.integers(0, 36),
    st.recursive(st.none() | st.integers() | st.floats() | st.text(max_size=2), st.lists, max_leaves=4),
)
def test_a_wrong_value_anywhere_plays_or_gives_one_line(path, current, place, value):
    save = {**pickle.loads(current), "stations_links": None}
    first = save["agents"][0]
    key = [*first._fields, *save][place]
    if place < len(first):
        save["agents"][0] = first._replace(**{key: value})
    else:
        save[key] = value
    assert_plays_or_gives_one_line(path, save)
