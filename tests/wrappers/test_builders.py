"""A user's own Flatland ObservationBuilder as `observation=`."""

import numpy as np
import pytest
from flatland.core.env_observation_builder import ObservationBuilder
from flatland.envs.observations import TreeObsForRailEnv
from flatland.envs.predictions import ShortestPathPredictorForRailEnv
from gymnasium import spaces
from pettingzoo.test import api_test

import flatgym
from flatgym import FlatgymError
from flatgym.wrappers import FiveActionEnv, Observe
from support.environments import SMALL, episode, line, rail_env


class Clock(ObservationBuilder):
    def get(self, handle=0):
        return None if self.env.agents[handle].arrival_time else [handle, self.env._elapsed_steps]


def test_numbers_become_float32_in_a_box():
    env = flatgym.parallel_env(SMALL, observation=Clock())
    for observations, *_, infos in episode(env, 0):
        for agent, info in infos.items():
            expected = [0, 0] if info["arrived"] else [env.possible_agents.index(agent), info["time"]]
            assert observations[agent]["observation"].tolist() == expected
            assert observations[agent] in env.observation_space(agent)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_passes_the_api_test_in_a_space_of_the_users():
    env = flatgym.env(SMALL, observation=Clock(), observation_options={"space": spaces.Box(0, 999, (2,))})
    assert env.observation_space("train_0")["observation"] == spaces.Box(0, 999, (2,))
    api_test(env, num_cycles=10)


def test_each_episode_of_a_vector_has_its_own_builder():
    env = flatgym.vector_env(3, SMALL, observation=Clock())
    env.reset(seed=0)
    for _ in range(5):
        observations, *_, infos = env.step(env.action_masks().argmax(axis=1))
        assert np.array_equal(observations["observation"], np.column_stack([infos["train"], infos["time"]]))


def test_flatlands_tree_is_passed_on_as_the_rail_env_would_give_it():
    def tree():
        return TreeObsForRailEnv(1, ShortestPathPredictorForRailEnv(10))

    raw = rail_env()
    raw.obs_builder = tree()
    raw.reset(random_seed=2)
    env = Observe(FiveActionEnv(rail_env()), tree())
    env.reset(seed=2)
    for _ in range(15):
        observations = env.step(dict.fromkeys(env.agents, 2))[0]
        expected = raw.step(dict.fromkeys(range(4), 2))[0]
    assert [seen["observation"] for seen in observations.values()] == list(expected.values())
    assert flatgym.parallel_env(SMALL, observation=tree()).reset(seed=0)[0]["train_0"]["observation"].childs


def test_misuse_is_named():
    scenario = line(("A", "east", "B"))
    with pytest.raises(FlatgymError, match="engine 'compiled' has no RailEnv"):
        flatgym.parallel_env(scenario, observation=Clock(), engine="compiled")
    with pytest.raises(FlatgymError, match=r"result must be \(3,\), not \(2,\)"):
        flatgym.parallel_env(
            scenario, observation=Clock(), observation_options={"space": spaces.Box(0, 9, (3,))}
        ).reset()
