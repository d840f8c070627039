import importlib.util
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from flatland.envs.step_utils.speed_counter import SpeedCounter

from flatgym import FlatgymError, Scenario
from flatgym.core.jit import UNREACHABLE
from flatgym.scenarios.generation import exact_speed
from flatgym.scenarios.io.railenv import read_rail_env
from flatgym.scenarios.maps import MapSettings, city_map
from flatgym.scenarios.sources import open_source
from support import CHECKOUT, shared_file
from support.rail_envs import reset, sparse_env

SMALL = Scenario(width=22, height=12, maps=2)


def facts(instance):
    network = instance.network
    return network.grid.tolist(), network.level_free, instance.trains, instance.step_limit, instance.breakdowns.tolist()


@pytest.mark.parametrize(("suite", "test", "level"), [("flatland3", 0, 0), ("flatland3", 2, 7), ("vrsp2019", 0, 1)])
def test_a_suites_instance_is_the_referees(suite, test, level):
    spec = importlib.util.spec_from_file_location("referee", shared_file("referee.py"))
    referee = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(referee)
    env = referee.build(next(referee.rows(suite, {test}, {level})))
    assert facts(open_source(f"{suite}/{test}/{level}").draw(None)) == facts(read_rail_env(env))


@pytest.mark.parametrize(("seed", "stops"), [(0, 0), (1, 1), (2, 2)])
def test_a_seeded_scenario_is_what_flatland_builds(seed, stops):
    env = reset(sparse_env(seed, trains=4, size=32, cities=4, stops=stops, level_free=0.5))
    scenario = Scenario(
        width=32,
        height=32,
        trains=4,
        cities=4,
        intermediate_stops=stops,
        level_free_share=0.5,
        speeds={1.0: 0.4, 0.8: 0.2, 0.6: 0.2, 0.33: 0.2},
        malfunction_interval=50,
        malfunction_duration=(1, 6),
        seed=seed,
    )
    instance = open_source(scenario).draw(None)
    assert facts(instance) == facts(read_rail_env(env))
    assert max(len(train.stops) for train in instance.trains) == stops


def test_distances_are_flatlands():
    env = reset(sparse_env(cities=3, size=30))
    instance = read_rail_env(env)
    nodes = instance.network.nodes
    for train, theirs in zip(instance.trains, env.distance_map.get(), strict=True):
        expected = np.minimum(theirs[nodes["row"], nodes["column"], nodes["heading"]], UNREACHABLE)
        assert instance.network.distances((train.targets,)).tolist() == expected.tolist()


def test_speeds_are_read_as_flatland_reads_them():
    for speed in [*(n / 200 for n in range(2, 201)), 1 / 3, 2 / 3, Fraction(3, 5), 1]:
        assert exact_speed(speed) == SpeedCounter(speed).max_speed, speed


def test_a_pool_gives_one_instance_a_seed_and_keeps_validation_maps_apart():
    source = open_source(SMALL)
    assert facts(source.draw(0)) == facts(open_source(SMALL).draw(0)) != facts(source.draw(1))
    maps = {source.draw(seed).network.grid.tobytes() for seed in range(20)}
    assert len(maps) == 2
    assert open_source(SMALL, validation=True).draw(0).network.grid.tobytes() not in maps


def test_fresh_malfunctions_have_flatlands_rate_and_durations():
    instance = open_source(replace(SMALL, trains=100, step_limit=5000, malfunction_interval=50)).draw(0)
    assert len(instance.breakdowns) == pytest.approx(100 * 5000 * (1 - np.exp(-1 / 50)), rel=0.03)
    assert set(instance.breakdowns["duration"]) == set(range(21, 52))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"width": 513}, "width must be a whole number from 1 to 512"),
        ({"trains": 10_001}, "trains"),
        ({"trains": 0}, "trains"),
        ({"trains": 2.5}, "trains"),
        ({"trains": True}, "trains"),
        ({"cities": 1}, "cities"),
        ({"seed": -1}, "seed"),
        ({"step_limit": 100_001}, "step_limit"),
        ({"width": 15, "height": 15}, "large enough for two cities"),
        ({"speeds": {1.0: 0.5}}, "speeds"),
        ({"speeds": {2.0: 1.0}}, "speeds"),
        ({"speeds": "fast"}, "speeds"),
        ({"grid_mode": "False"}, "grid_mode"),
        ({"level_free_share": float("nan")}, "level_free_share"),
        ({"malfunction_interval": -1}, "malfunction_interval"),
        ({"malfunction_duration": 5}, "malfunction_duration"),
        ({"malfunction_duration": (5, 2)}, "malfunction_duration"),
    ],
)
def test_bad_settings_are_refused_at_once(settings, message):
    with pytest.raises(FlatgymError, match=message):
        Scenario(**settings)


def test_an_absurd_number_of_breakdowns_is_refused():
    with pytest.raises(FlatgymError, match="malfunction rate"):
        open_source(replace(SMALL, trains=1000, step_limit=100_000, malfunction_interval=1)).draw(0)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("flatland4/1", "choose from flatland3/TEST, vrsp2019/TEST"),
        ("flatland3", "must look like flatland3/4"),
        ("flatland3/15", "among 0, 1"),
        ("flatland3/1/x", "the level"),
        ("nowhere.pkl", "nowhere.pkl: No such file"),
        (7, "a name, a path"),
    ],
)
def test_a_wrong_name_gives_the_choices(name, message):
    with pytest.raises(FlatgymError, match=message):
        open_source(name)


class TestMapCache:
    @pytest.fixture(autouse=True)
    def cache(self, tmp_path, monkeypatch):
        monkeypatch.setattr("flatgym.scenarios.maps.cache_folder", lambda: tmp_path)

    def load(self):
        cities = city_map.__wrapped__(MapSettings.of(SMALL), 1)
        return cities.network.grid.tolist(), cities.stations, cities.random_state[1].tolist()

    def test_a_cached_map_is_not_generated_again(self, monkeypatch):
        first = self.load()
        monkeypatch.delattr("flatgym.scenarios.maps._generate")
        assert self.load() == first

    def test_a_damaged_file_is_replaced(self, tmp_path):
        first = self.load()
        (path,) = tmp_path.glob("maps/*")
        whole = path.read_bytes()
        for damaged in (b"", b"junk", whole[:-30], whole[:70] + bytes(30) + whole[100:]):
            path.write_bytes(damaged)
            assert self.load() == first
            assert len(path.read_bytes()) == len(whole)

    def test_a_cache_that_cannot_be_written_costs_only_time(self, tmp_path):
        (tmp_path / "maps").write_text("in the way")
        assert self.load() == self.load()

    def test_processes_that_write_one_map_at_once_leave_it_whole(self, tmp_path, monkeypatch):
        script = f"""if True:
            import multiprocessing, pathlib, flatland.envs.rail_generators
            from flatgym.scenarios import maps
            maps.cache_folder = lambda: pathlib.Path({str(tmp_path)!r})
            def grid(_):
                start.wait()
                return maps.city_map(maps.{MapSettings.of(SMALL)!r}, 1).network.grid.tobytes()
            context = multiprocessing.get_context("fork")
            start = context.Barrier(3)
            with context.Pool(3) as pool:
                assert len(set(pool.map(grid, range(3), chunksize=1))) == 1
        """
        subprocess.run([sys.executable, "-c", script], cwd=CHECKOUT, check=True, timeout=120)
        assert [path.suffix for path in (tmp_path / "maps").iterdir()] == [".npz"]
        monkeypatch.delattr("flatgym.scenarios.maps._generate")
        self.load()
