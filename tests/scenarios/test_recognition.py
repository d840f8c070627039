"""`auto` takes the twin only for a RailEnv that it recognises. Any other plays as Flatland plays it."""

from fractions import Fraction

import numpy as np
import pytest
from flatland.core.effects_generator import make_multi_effects_generator
from flatland.envs import rail_env
from flatland.envs.malfunction_effects_generators import ConditionalMalfunctionEffectsGenerator
from flatland.envs.malfunction_generators import Malfunction
from flatland.envs.rail_grid_transition_map import RailGridTransitionMap
from flatland.envs.step_utils.malfunction_handler import MalfunctionHandler
from flatland.envs.step_utils.speed_counter import SpeedCounter
from flatland.envs.step_utils.states import TrainState

from flatgym.engines.engine import CompiledEngine, FlatlandEngine, new_engine
from flatgym.scenarios.sources import open_source
from support.differential import compare
from support.rail_envs import tangle_env

pytestmark = pytest.mark.filterwarnings("ignore:some trains face")


class Sluggish(SpeedCounter):
    def step(self, speed=None):
        super().step(speed / 2)


class NorthboundClosed(RailGridTransitionMap):
    def apply_action_independent(self, action, configuration):
        return None if configuration[1] == 0 else super().apply_action_independent(action, configuration)


def small_env():
    return tangle_env(np.random.default_rng(4))


def place_a_train(env):
    env.agents[1].current_configuration = env.agents[1].initial_configuration
    env.agents[1].state_machine.set_state(TrainState.MOVING)


def close_a_cell(env):
    called_at = {way.position for agent in env.agents for call in agent.waypoints for way in call}
    cell = min(set(map(tuple, np.argwhere(env.rail.grid).tolist())) - called_at)
    env.rail.get_full_transitions(*cell)  # Flatland now remembers it
    env.rail.grid[cell] = 0


def add_a_condition(env):
    effect = ConditionalMalfunctionEffectsGenerator(0.3, 1, 2, condition=lambda agent, _: agent.handle == 0)
    env.effects_generator = make_multi_effects_generator(effect, env.effects_generator)


def setting(part, name, value):
    return lambda env: setattr(part(env), name, value)


def train(env):
    return env.agents[0]


CHANGES = {  # by what the log line says
    "train 1, which was placed": place_a_train,
    "train 0, which was given a malfunction": setting(train, "malfunction_handler", MalfunctionHandler(9)),
    "not whole steps": setting(train, "earliest_departure", 2.5),
    "the speed counter Sluggish": lambda env: setattr(train(env), "speed_counter", Sluggish(1)),
    "the changes to train 0": lambda env: setattr(train(env), "targets", env.agents[1].targets),
    "step_reward of the rewards": setting(lambda env: env.rewards, "step_reward", lambda **_: -1.0),
    "generate of the malfunction": setting(lambda env: env.malfunction_generator, "generate", lambda _: Malfunction(1)),
    "the map NorthboundClosed": lambda env: setattr(env.rail, "__class__", NorthboundClosed),
    "changed after the reset": close_a_cell,
    "the malfunction condition <lambda>": add_a_condition,
    "gradual acceleration": setting(lambda env: env, "acceleration_delta", Fraction(10**9 - 1, 10**9)),
    "not a whole number": setting(lambda env: env, "_max_episode_steps", 25.5),
}


@pytest.mark.parametrize("reason", CHANGES)
def test_a_change_by_hand_gets_the_flatland_engine_and_a_log_line(reason, caplog):
    env = small_env()
    CHANGES[reason](env)
    engine = new_engine(open_source(env).draw(None))
    assert isinstance(engine, FlatlandEngine)
    assert reason in caplog.text
    assert engine.rail_env is env
    assert env.num_resets == 1  # a reset would have undone the change
    engine.step(np.full(len(env.agents), 2))
    assert engine.world.trains["state"].tolist() == [agent.state.value for agent in env.agents]


@pytest.mark.parametrize(
    ("owner", "name", "reason"),
    [
        (MalfunctionHandler, "update_counter", "the replaced method MalfunctionHandler.update_counter"),
        (rail_env, "cached_cap_speed", "the replaced function flatland.envs.rail_env.cached_cap_speed"),
    ],
)
def test_a_patch_to_flatland_itself_is_noticed(monkeypatch, owner, name, reason):
    env = small_env()
    monkeypatch.setattr(owner, name, lambda *_: None)
    assert open_source(env).draw(None).unsupported == reason


def test_plain_numbers_that_were_set_by_hand_stay_on_the_twin():
    env = small_env()
    env.rewards.collision_factor, env._max_episode_steps = 3.0, 40
    train(env).latest_arrival, train(env).speed_counter = 1, SpeedCounter(Fraction(2, 7))
    instance = open_source(env).draw(None)
    assert isinstance(new_engine(instance), CompiledEngine)
    assert compare(env, 0, instance)["collision penalty"]


def test_each_rail_env_gets_one_log_line(caplog):
    for env in (small_env(), small_env()):
        env.remove_agents_at_target = False
        source = open_source(env)
        new_engine(source.draw(None))
        new_engine(source.draw(1))
    assert caplog.text.count("using the flatland engine") == 2


def test_replaced_rewards_are_not_recorded_as_a_known_scoring():
    env = small_env()
    assert open_source(env).draw(None).scoring_name == "default"
    CHANGES["step_reward of the rewards"](env)
    assert open_source(env).draw(None).scoring_name == "DefaultRewards()"
