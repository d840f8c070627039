"""Which episode a source gives: its own, a resumed one, one for validation, or one under another scoring."""

from dataclasses import replace

import numpy as np
import pytest
from flatland.envs.malfunction_effects_generators import IntermediateStopMalfunctionEffectsGenerator
from flatland.envs.persistence import RailEnvPersister
from flatland.envs.rewards import BaseDefaultRewards, BaseECML2026Rewards, DefaultRewards, ECML2026Rewards

import flatgym
from flatgym import DrawnTrain, FlatgymError, drawn_scenario
from flatgym.engines.engine import CompiledEngine, FlatlandEngine, new_engine
from flatgym.scenarios.instance import SCORINGS, Penalties
from flatgym.scenarios.malfunctions import Malfunctions
from flatgym.scenarios.sources import open_source
from support.differential import assert_same_world, compare
from support.rail_envs import tangle_env

pytestmark = pytest.mark.filterwarnings("ignore:some trains face")


def small_env(steps=0, **options):
    """A RailEnv with many breakdowns, after some steps."""
    env = tangle_env(np.random.default_rng(4), **options)
    assert env.malfunction_process_data.malfunction_rate > 0.05
    for _ in range(steps):
        env.step(dict.fromkeys(env.get_agent_handles(), 2))
    return env


def saved(env, folder):
    RailEnvPersister.save(env, folder / "env.pkl")
    return folder / "env.pkl"


def disrupted():
    """A drawn line with breakdowns and delays at its stop."""
    trains = [DrawnTrain(start, "east", "D", stops=[("C", 9, 20)]) for start in "AB"]
    process, random = Malfunctions(0.05, 1, 3), np.random.default_rng(0)
    instance = drawn_scenario("-AB--C---D-", trains, step_limit=60)
    instance = replace(instance, malfunctions=process, breakdowns=process.draw(random, 2, 60))
    return instance.with_delays(Malfunctions(0.7, 2, 5), random)


def repairs(instance):
    engine, seen = CompiledEngine(instance), []
    for step in range(25):
        engine.step(np.full(len(instance.trains), 4 if step % 3 else 2))
        seen += engine.world.trains["repair"].tolist()
    return tuple(seen)


class TestGoingOn:
    def test_a_rail_env_goes_on_and_is_left_as_it_was(self):
        env = small_env(steps=15)
        instance = open_source(env).draw(None)
        assert (instance.time, env._elapsed_steps, env.num_resets) == (15, 15, 1)
        assert compare(env, 0, instance)["state MALFUNCTION"]

    def test_a_rail_env_with_no_step_limit_is_not_reset_either(self):
        env = small_env(steps=15)
        env._max_episode_steps = None
        assert (open_source(env).draw(None).time, env.num_resets) == (15, 1)

    def test_steps_made_after_opening_count(self):
        source = open_source(env := small_env(steps=15))
        env.step({})
        assert source.resume().time == 16

    def test_an_episode_that_only_flatland_can_play_is_resumed_only_once(self):
        source = open_source(small_env(steps=15, rewards=BaseDefaultRewards()))
        engine = new_engine(source.resume())
        engine.step(np.zeros(len(engine.world.trains), int))
        assert engine.world.clock["time"] == 16
        with pytest.raises(FlatgymError, match="cannot be resumed again"):
            source.resume()

    def test_a_save_goes_on_only_when_resumed(self, tmp_path, caplog):
        source = open_source(path := saved(small_env(steps=15), tmp_path))
        assert compare(RailEnvPersister.load_new(path)[0], 0, source.resume())["state MALFUNCTION"]
        assert (source.resume().time, caplog.text) == (15, "")
        assert (source.draw(None).time, source.draw(None).states) == (0, ())
        assert "options={'resume': True}" in caplog.text

    def test_a_save_of_a_finished_episode_cannot_be_resumed(self, tmp_path):
        path = saved(small_env(steps=small_env()._max_episode_steps), tmp_path)
        with pytest.raises(FlatgymError, match=r"env\.pkl: its episode is over, so it cannot be resumed"):
            open_source(path).resume()

    def test_other_scenarios_cannot_be_resumed(self):
        with pytest.raises(FlatgymError, match="'resume' needs a scenario that is one save or one RailEnv"):
            open_source("flatland3/0").resume()

    def test_the_first_unseeded_reset_plays_a_saves_own_malfunctions(self, tmp_path):
        env, own = flatgym.wrappers.FiveActionEnv(saved(small_env(), tmp_path)), open_source(small_env()).draw(None)
        env.reset()
        assert repairs(env.engine.instance) == repairs(own)
        env.reset()
        assert repairs(env.engine.instance) != repairs(own)


@pytest.mark.parametrize("kind", ["save", "save with delays", "folder", "RailEnv", "drawn"])
def test_validation_plays_other_malfunctions_than_evaluation(kind, tmp_path):
    delays = IntermediateStopMalfunctionEffectsGenerator(0.5, 1, 3) if "delays" in kind else None
    env = small_env(effects_generator=delays)
    scenario = {"folder": tmp_path, "RailEnv": env, "drawn": disrupted()}.get(kind, saved(env, tmp_path))
    evaluated = {repairs(open_source(scenario).draw(seed)) for seed in (None, 0, 1, 2)}
    validated = [repairs(open_source(scenario, validation=True).draw(seed)) for seed in (0, 1, 2, 0)]
    assert len(set(validated) - evaluated) == 3
    assert validated[0] == validated[-1]


def test_both_engines_play_drawn_breakdowns_and_delays_alike():
    twin, plain, without = CompiledEngine(disrupted()), FlatlandEngine(disrupted()), replace(disrupted(), effects=())
    for step in range(25):
        for engine in (twin, plain):
            engine.step(np.full(2, 4 if step % 3 else 2))
        assert_same_world(twin.world, plain.world)
    assert any(repairs(without))
    assert repairs(without) != repairs(disrupted())


class TestScoring:
    @pytest.mark.parametrize(("name", "rewards"), [("default", DefaultRewards()), ("ecml2026", ECML2026Rewards())])
    def test_a_name_stands_for_flatlands_class(self, name, rewards):
        assert SCORINGS[name] == tuple(getattr(rewards, field) for field in Penalties._fields)

    @pytest.mark.parametrize(("name", "kind"), [("default", BaseDefaultRewards), ("ecml2026", BaseECML2026Rewards)])
    def test_itemised_rewards_carry_the_same_penalties(self, name, kind):
        instance = open_source(small_env(rewards=kind())).draw(None)
        assert (instance.penalties, instance.scoring_name) == (SCORINGS[name], name)

    @pytest.mark.parametrize("engine", ["compiled", "flatland"])
    @pytest.mark.parametrize("kind", ["save", "RailEnv", "list"])
    def test_it_replaces_the_scenarios_own_rewards(self, kind, engine, tmp_path):
        given, plain = small_env(), small_env(rewards=ECML2026Rewards())
        scenario = {"save": saved(given, tmp_path), "RailEnv": given, "list": [given, "flatland3/0"]}[kind]
        engine, total = new_engine(open_source(scenario, scoring="ecml2026").draw(None), engine), 0.0
        while not engine.over:
            engine.step(np.full(len(plain.agents), 2))
            total += sum(plain.step(dict.fromkeys(plain.get_agent_handles(), 2))[1].values())
        assert engine.world.trains["total_reward"].sum() == pytest.approx(total)
        assert (given.rewards.collision_factor, given._elapsed_steps) == (0, 0)

    def test_an_unknown_name_gives_the_choices(self):
        with pytest.raises(FlatgymError, match="unknown scoring 'ecml'; choose from default, ecml2026"):
            open_source("flatland3/0", scoring="ecml")
