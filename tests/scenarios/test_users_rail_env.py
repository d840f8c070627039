import copy
import pickle
from fractions import Fraction

import numpy as np
import pytest
from flatland.core.effects_generator import EffectsGenerator
from flatland.envs.malfunction_effects_generators import ConditionalMalfunctionEffectsGenerator
from flatland.envs.persistence import RailEnvPersister
from flatland.envs.rail_env import RailEnv
from flatland.envs.rewards import BaseDefaultRewards, DefaultRewards

from flatgym import FlatgymError
from flatgym.core.errors import say_once
from flatgym.engines.engine import CompiledEngine, FlatlandEngine, new_engine
from flatgym.scenarios.sources import open_source
from support.rail_envs import reset, sparse_env


class Tolls(DefaultRewards):
    def step_reward(self, *_, **__):
        return -1.0


class Watcher(EffectsGenerator):
    def __init__(self, name):
        super().__init__()
        self.name = name


class MyEnv(RailEnv):
    pass


def history(instance, engine="auto", steps=40):
    engine, random = new_engine(instance, engine), np.random.default_rng(0)
    seen = [instance.network.grid.tolist(), instance.trains]
    for _ in range(steps):
        engine.step(random.integers(5, size=len(instance.trains)))
        seen.append(engine.world.trains[["node", "state", "speed", "repair", "total_reward"]].tolist())
    return seen


@pytest.mark.parametrize("engine", ["compiled", "flatland"])
def test_a_seed_gives_one_episode_on_a_new_env_and_a_used_one(engine):
    used = open_source(sparse_env(seed=3))
    other = history(used.draw(7), "flatland")
    expected = history(open_source(sparse_env(seed=4)).draw(0), "flatland")
    assert history(used.draw(0), engine) == expected != other


def test_a_seed_gives_what_flatland_builds_from_it():
    plain = open_source(reset(sparse_env(seed=0))).draw(None)
    assert history(open_source(sparse_env(seed=9)).draw(0)) == history(plain, "flatland")


def test_the_episode_that_an_env_stands_ready_for_can_be_played_again():
    env = reset(reset(sparse_env()))  # no seed leads to the second episode
    source = open_source(env)
    instance = source.draw(None)
    first = history(instance, "flatland")
    assert env._elapsed_steps == 40
    source.draw(5)
    assert history(instance, "flatland") == history(source.draw(None), "compiled") == first


def test_conditional_malfunctions_repeat_too_and_survive_a_copy():
    effect = ConditionalMalfunctionEffectsGenerator(0.2, 2, 4, max_num_malfunctions=3)
    source = open_source(sparse_env(rate=0, effects_generator=effect))
    instance = source.draw(0)
    first = history(instance, "flatland")
    assert effect._num_malfunctions == 3
    assert history(instance) == history(copy.deepcopy(source).draw(0)) == first


def test_a_copy_keeps_the_settings_of_custom_effects():
    source = open_source(sparse_env(effects_generator=Watcher("mine")))
    copied = copy.deepcopy(source).env.effects_generator.effects_generators[0]
    assert copied.name == "mine"
    assert copied is not source.env.effects_generator.effects_generators[0]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda source: pickle.loads(pickle.dumps(source))])
def test_a_copy_goes_on_with_the_same_malfunctions_and_the_same_changes(clone):
    env = reset(sparse_env(effects_generator=ConditionalMalfunctionEffectsGenerator(0.05, 2, 4)))
    env.step({})
    env.agents[0].speed_counter.step = lambda speed: None
    source = open_source(env)
    copied = clone(source).draw(None)
    assert "step of the speed counter" in copied.unsupported
    assert history(copied) == history(source.draw(None))


def test_a_loaded_env_keeps_its_speeds_and_bridges_when_used(tmp_path):
    env = reset(sparse_env())
    env.resource_map.level_free_positions = {(0, 0)}
    RailEnvPersister.save(env, tmp_path / "env.pkl")
    source = open_source(RailEnvPersister.load_new(tmp_path / "env.pkl")[0])
    given = source.draw(None)
    history(given, "flatland", steps=given.step_limit // 2)
    again = source.draw(1)
    assert (again.trains, again.network.level_free) == (given.trains, {(0, 0)})


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"rewards": Tolls()}, "the rewards Tolls"),
        ({"rewards": BaseDefaultRewards()}, "the rewards BaseDefaultRewards"),
        ({"effects_generator": Watcher("mine")}, "the effects generator Watcher"),
        ({"kind": MyEnv}, "the RailEnv subclass MyEnv"),
        ({"acceleration_delta": Fraction(1, 4), "braking_delta": Fraction(-1, 4)}, "gradual acceleration"),
        ({"remove_agents_at_target": False}, "trains that stay on the map"),
    ],
)
def test_what_the_twin_lacks_goes_to_the_flatland_engine_with_a_log_line(options, reason, caplog):
    say_once.cache_clear()
    env = sparse_env(trains=2, **options)
    instance = open_source(env).draw(None)
    engine = new_engine(instance)
    assert isinstance(engine, FlatlandEngine)
    assert reason in caplog.text
    while not engine.over:
        engine.step(np.array([2, 2]))
    assert engine.world.trains["state"].tolist() == [agent.state.value for agent in env.agents]
    if isinstance(env.rewards, Tolls):
        assert (engine.world.trains["total_reward"] <= -env._elapsed_steps).all()
    with pytest.raises(FlatgymError, match=reason):
        new_engine(instance, "compiled")


def test_a_plain_env_gets_the_compiled_engine():
    assert isinstance(new_engine(open_source(sparse_env(record_steps=True)).draw(None)), CompiledEngine)


def test_two_engines_cannot_share_one_env_unnoticed():
    source = open_source(sparse_env())
    first = FlatlandEngine(source.draw(1))
    FlatlandEngine(source.draw(2))
    with pytest.raises(FlatgymError, match="a RailEnv of its own"):
        first.step(np.zeros(5, int))
