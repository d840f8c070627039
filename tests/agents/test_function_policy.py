"""`flatgym.as_policy`."""

import gymnasium
import numpy as np
import pytest
from flatland.envs.observations import GlobalObsForRailEnv

import flatgym
from flatgym.scenarios.io.railenv import to_rail_env
from flatgym.scenarios.sources import open_source

SCENARIO = "flatland3/0/0"


def last_side(observation):
    return np.flatnonzero(observation["action_mask"][:2])[-1] if observation["action_mask"][:2].any() else 2


def play(policy):
    return flatgym.evaluate({"mine": policy}, scenario=SCENARIO, workers=0).iloc[0]


@pytest.mark.parametrize(
    "settings",
    [
        {"mask": "valid", "observation_options": {"depth": 1}, "reward": "shaped"},
        {"mask": "cpr", "observation": "graph", "scenario": SCENARIO},
        {"mask": "cpr", "observation": lambda state, train: [state.time, *state.facts, len(state.offers.nodes_of(0))]},
    ],
    ids=["binary_tree", "graph", "function"],
)
def test_the_function_sees_what_the_environment_shows(settings):
    env, shown, seen = gymnasium.make("flatgym/Dispatch-v0", **{"scenario": SCENARIO} | settings), [], []
    (observation, info), over = env.reset(seed=0), False
    while not over:
        shown.append(observation)
        observation, _, terminated, truncated, info = env.step(last_side(observation))
        over = terminated or truncated
    row = play(flatgym.as_policy(lambda observation: seen.append(observation) or last_side(observation), **settings))
    assert row["score"] == pytest.approx(info["statistics"]["score"])
    np.testing.assert_equal(seen, shown)


def test_it_plays_a_rail_env_as_it_plays_the_twin():
    policy, env = flatgym.as_policy(last_side), to_rail_env(open_source(SCENARIO).draw(None))
    handles, totals = env.get_agent_handles(), np.zeros(len(env.agents))
    while not env.dones["__all__"]:
        totals += list(env.step(policy.act_many(handles, [env] * len(handles)))[1].values())
    score = env.rewards.normalize(*totals, num_agents=len(handles), max_episode_steps=env._max_episode_steps)
    assert play(policy)["score"] == pytest.approx(score)


def test_a_forbidden_choice_is_replaced_and_an_unknown_one_fails():
    row = play(flatgym.as_policy(lambda _: np.array([1]), plain_box=True))
    assert row["arrived"] > 0 == row["deadlocked"]
    assert "<lambda> returned an unknown action 3" in play(flatgym.as_policy(lambda _: 3))["error"]


@pytest.mark.parametrize("settings", [{"mask": "cpx"}, {"observation": "cpx"}, {"observation_options": {"cpx": 1}}])
def test_a_wrong_setting_shows_at_once(settings):
    with pytest.raises(flatgym.FlatgymError, match="cpx"):
        flatgym.as_policy(last_side, **settings)


def test_an_observation_builder_is_refused_at_once():
    with pytest.raises(flatgym.FlatgymError, match="no ObservationBuilder"):
        flatgym.as_policy(last_side, observation=GlobalObsForRailEnv())
