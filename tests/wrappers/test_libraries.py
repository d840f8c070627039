"""Whole episodes in other libraries' own adapters, with each train paid what `parallel_env` pays it."""

import numpy as np
import pytest

import flatgym
from flatgym import FlatgymError
from flatgym.wrappers import EpisodeStatistics, FiveActionEnv
from support.environments import SMALL, frozen, line, returns

pytestmark = pytest.mark.filterwarnings("ignore:PettingZoo in TorchRL")

# Train 0 arrives late, train 1 is first asked after that, and train 2 is never asked and is cancelled.
STAGGERED = line(("A", "east", "B", 1, 0, 3), ("C", "west", "B", 1, 9, 10), ("A", "east", "B", 1, 50))
MIXED = [STAGGERED, line(*[("A", "east", "C", 1, 0, 4)] * 4)]


def due(scenario, seed=0, **settings):
    """Each possible train's return in `parallel_env`, when all take their first allowed choice."""
    env, steps = flatgym.parallel_env(scenario, **settings), []
    observations, _ = env.reset(seed=seed)
    while env.agents:
        steps.append(env.step({agent: observations[agent]["action_mask"].argmax() for agent in env.agents}))
        observations = steps[-1][0]
    return [returns(steps).get(agent, 0.0) for agent in env.possible_agents]


def test_the_staggered_scenario_charges_every_train():
    assert due(STAGGERED) == [-2, -3, -4]


@pytest.mark.parametrize("reward", ["flatland", "waelter-steps"])
@pytest.mark.parametrize("scenario", [STAGGERED, SMALL, line(*[("A", "east", "B", 1, 50)] * 2)])
def test_rllibs_own_record_of_an_episode_has_every_reward_and_no_truncation(scenario, reward):
    episodes = pytest.importorskip("ray.rllib.env.multi_agent_episode")
    env = flatgym.rllib_env({"scenario": scenario, "reward": reward})
    record = episodes.MultiAgentEpisode(agent_to_module_mapping_fn=lambda *_: "train")
    observations, infos = env.reset(seed=0)
    record.add_env_reset(observations=observations, infos=infos)
    while not record.is_done:
        actions = {agent: observations[agent]["action_mask"].argmax() for agent in record.get_agents_to_act()}
        observations, rewards, terminations, truncations, infos = env.step(actions)
        assert set(observations) <= set(env.agents)
        record.add_env_step(observations, actions, rewards, infos, terminateds=terminations, truncateds=truncations)
    trains = [record.agent_episodes[agent] for agent in env.possible_agents]
    assert [train.get_return() for train in trains] == due(scenario, reward=reward)
    assert all(train.is_terminated and not train.is_truncated for train in trains) and terminations["__all__"]
    with pytest.raises(FlatgymError, match=r"call reset\(\)"):
        env.step({})


@pytest.mark.parametrize("scenario", [STAGGERED, SMALL, MIXED])
def test_tianshou(scenario):
    env = pytest.importorskip("tianshou.env").PettingZooEnv(flatgym.env(scenario))
    for seed in (1, 0):
        (observation, _), paid, ended = env.reset(seed=seed), 0, False
        while not ended:
            observation, rewards, terminated, truncated, _ = env.step(np.argmax(observation["mask"]))
            paid, ended = paid + np.array(rewards), terminated or truncated
        assert paid.tolist() == due(scenario, seed)


def test_tianshous_collector_gathers_whole_episodes():
    tianshou = pytest.importorskip("tianshou")
    from tianshou.algorithm.multiagent.marl import MultiAgentPolicy
    from tianshou.algorithm.random import MARLRandomDiscreteMaskedOffPolicyAlgorithm as Random

    env = tianshou.env.PettingZooEnv(flatgym.env(STAGGERED))
    policy = MultiAgentPolicy({agent: Random(env.action_space).policy for agent in env.agents})
    collector = tianshou.data.Collector(policy, tianshou.env.DummyVectorEnv([lambda: env]))
    result = collector.collect(n_episode=2, reset_before_collect=True)
    assert result.returns[:, 2].tolist() == [-4, -4]  # a cancellation is paid only at the step limit


@pytest.mark.parametrize("scenario", [STAGGERED, MIXED])
@pytest.mark.parametrize(
    "form", [flatgym.parallel_env, flatgym.env, lambda s: EpisodeStatistics(flatgym.parallel_env(s))]
)
def test_torchrl(form, scenario):
    adapters = pytest.importorskip("torchrl.envs.libs.pettingzoo")
    env = adapters.PettingZooWrapper(form(scenario), use_mask=True, categorical_actions=True, seed=0)

    def first_allowed(step):
        for group in env.group_map:
            step[group, "action"] = step[group, "action_mask"].int().argmax(-1)
        return step

    for seed in (1, 0):
        start = env.reset(seed=seed)
        steps = env.rollout(1000, first_allowed, auto_reset=False, tensordict=start, trust_policy=True)["next"]
        paid = np.concatenate([steps[group, "reward"].sum(0).flatten() for group in env.group_map])
        assert steps["done"][-1] and paid.tolist() == due(scenario, seed)
        if ("train", "info", "score") in steps.keys(True):
            assert steps["train", "info", "return"][-1].tolist() == due(scenario, seed)
            trains = 3 + seed * (scenario is MIXED)
            assert steps["train", "info", "score"][-1, 0] == pytest.approx(1 + paid.sum() / trains / 20)


def test_five_actions_are_refused_where_the_library_would_go_wrong():
    from pettingzoo.utils.conversions import parallel_to_aec

    with pytest.raises(FlatgymError, match="fixed_agents"):
        pytest.importorskip("tianshou.env").PettingZooEnv(parallel_to_aec(FiveActionEnv(STAGGERED)))
    with pytest.raises(FlatgymError, match="fixed_agents"):
        pytest.importorskip("torchrl.envs.libs.pettingzoo").PettingZooWrapper(FiveActionEnv(MIXED), seed=0)


@pytest.mark.parametrize("plain_box", [False, True])
def test_sb3s_slot_for_each_train_pays_that_train(plain_box):
    utils = pytest.importorskip("sb3_contrib.common.maskable.utils")
    env = flatgym.sb3_trains_env(2, MIXED, plain_box=plain_box)
    assert env.num_envs == 8 and utils.is_masking_supported(env)
    env.seed(0)
    observations, paid, endings = env.reset(), np.zeros(8), {}
    start, _ = flatgym.parallel_env(MIXED).reset(seed=1)
    seen = observations if plain_box else observations["observation"]
    assert frozen(list(seen[4:])) == frozen([train["observation"] for train in start.values()])
    while len(endings) < 8:
        _, rewards, ended, infos = env.step(utils.get_action_masks(env).argmax(axis=1))
        paid += rewards
        for slot in np.flatnonzero(ended):
            assert infos[slot]["terminal_observation"] in env.observation_space
            assert infos[slot]["TimeLimit.truncated"] is False
            endings.setdefault(slot, (paid[slot], infos[slot]["episode"]["r"]))
    assert [endings[slot] for slot in range(8)] == [(total, total) for total in due(MIXED, 0) + due(MIXED, 1)]
