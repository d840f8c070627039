"""The five-action environment, and the wrappers alone and together."""

from functools import partial
from itertools import pairwise

import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test

import flatgym
from flatgym import FlatgymError
from flatgym.masks.registry import MASKS
from flatgym.observations.registry import OBSERVATIONS
from flatgym.wrappers import Choices, DecisionsOnly, EpisodeStatistics, FiveActionEnv, Mask, Observe, ShapeReward
from support.environments import SMALL, episode, frozen, line, rail_env, returns

HEAD_ON = line(("A", "east", "C"), ("C", "west", "A"))


def full_stack(scenario, observation="binary_tree", mask="cpr", reward="flatland", engine="auto"):
    env = ShapeReward(FiveActionEnv(scenario, engine), reward)
    return Observe(Mask(DecisionsOnly(Choices(env)), mask), observation)


@pytest.mark.parametrize(
    "settings",
    [
        *({"observation": observation} for observation in OBSERVATIONS),
        *({"mask": mask, "reward": "shaped"} for mask in MASKS),
        {"reward": "congestion"},
        {"reward": lambda facts: facts.moved - facts.time / 7},
        {"engine": "flatland"},
    ],
    ids=lambda settings: "-".join(getattr(value, "__name__", value) for value in settings.values()),
)
def test_the_full_stack_gives_the_same_episode_as_parallel_env(settings):
    stack, whole = full_stack(SMALL, **settings), flatgym.parallel_env(SMALL, **settings)
    assert stack.observation_space("train_0") == whole.observation_space("train_0")
    assert frozen(episode(stack, 1)) == frozen(episode(whole, 1))


def test_the_stack_agrees_on_an_episode_without_a_decision():
    scenario = line(("A", "east", "B", 1, 50))
    (start, step), (expected_start, expected) = (
        episode(make(scenario), 0) for make in (full_stack, flatgym.parallel_env)
    )
    assert frozen([start, step[:4]]) == frozen([expected_start, expected[:4]])


def test_another_order_gives_the_same_returns():
    usual = episode(full_stack(SMALL, reward="shaped"), 1)
    other = episode(DecisionsOnly(ShapeReward(Mask(Observe(Choices(FiveActionEnv(SMALL)))), "shaped")), 1)
    assert [step[1] for step in usual[1:]] == [step[1] for step in other[1:]]


@pytest.mark.parametrize("engine", ["compiled", "flatland"])
def test_the_five_action_env_is_the_rail_env(engine):
    raw, env, random = rail_env(), FiveActionEnv(rail_env(), engine), np.random.default_rng(0)
    raw.reset(random_seed=0), env.reset(seed=0)
    while env.agents:
        actions = random.choice(5, 4, p=[0.1, 0.2, 0.4, 0.2, 0.1]).tolist()
        _, expected, dones, _ = raw.step(dict(enumerate(actions)))
        observations, rewards, terminations, truncations, _ = env.step(
            dict(zip(env.possible_agents, actions, strict=True))
        )
        for agent, seen in observations.items():
            train = raw.agents[env.possible_agents.index(agent)]
            assert rewards[agent] == expected[train.handle]
            assert (terminations[agent] or truncations[agent]) == dones[train.handle]
            assert seen["observation"][3] == train.state and seen in env.observation_space(agent)
            if train.current_configuration is not None:
                (row, column), heading = train.current_configuration
                assert seen["observation"][:3].tolist() == [row, column, heading]
    assert raw.dones["__all__"]


@pytest.mark.parametrize(
    "wrapper",
    [lambda env: env, Choices, DecisionsOnly, Mask, ShapeReward, EpisodeStatistics]
    + [partial(Observe, observation=observation) for observation in OBSERVATIONS],
)
def test_each_wrapper_alone_passes_pettingzoos_checks(wrapper):
    def make():
        return wrapper(FiveActionEnv(flatgym.Scenario(maps=2, trains=3, step_limit=40)))

    parallel_api_test(make())
    parallel_seed_test(make, num_cycles=5)


def test_choices_alone_drives_on_step_by_step():
    env = Choices(FiveActionEnv(line(("A", "east", "B"))))
    env.reset()
    columns = [env.step(actions)[0]["train_0"]["observation"][1] for actions in ({}, {"train_0": 0}, {}, {}, {})]
    assert columns == [1, 1, 2, 3, -1]


def test_decisions_only_alone_skips_with_five_actions():
    env = DecisionsOnly(FiveActionEnv(line(("A", "east", "C", 0.5, 3, 10))))
    assert env.reset()[1]["train_0"]["time"] == 3
    assert env.step({"train_0": 0})[-1]["train_0"]["time"] == 4
    _, rewards, terminations, _, infos = env.step({"train_0": 2})
    assert (rewards, terminations, infos["train_0"]["time"]) == ({"train_0": -7}, {"train_0": True}, 17)


def test_a_mask_alone_is_over_five_actions_and_is_enforced():
    env = Mask(FiveActionEnv(HEAD_ON), "cpr")
    env.reset()
    observations = env.step({})[0]
    assert [seen["action_mask"].tolist() for seen in observations.values()] == [[1, 0, 1, 0, 0]] * 2
    observations, *_, infos = env.step({"train_0": 2, "train_1": 2})
    assert [seen["action_mask"].tolist() for seen in observations.values()] == [[0, 0, 1, 0, 0], [1, 0, 0, 0, 0]]
    assert [(info["action"], info["overridden"]) for info in infos.values()] == [(2, False), (0, True)]
    while env.agents:
        *_, infos = env.step(dict.fromkeys(env.agents, 2))
    assert infos["train_1"]["arrived"]


def test_a_mask_over_five_actions_allows_what_one_over_choices_does():
    steps = episode(Mask(DecisionsOnly(FiveActionEnv(SMALL))), 1)
    env = Mask(DecisionsOnly(Choices(FiveActionEnv(SMALL))))
    observations, _ = env.reset(seed=1)
    for before, step in pairwise(steps):
        actions = {}
        for agent in env.agents:
            allowed, action = np.flatnonzero(before[0][agent]["action_mask"]), step[-1][agent]["action"]
            choices = np.flatnonzero(observations[agent]["action_mask"])
            assert len(allowed) == len(choices)
            moves = [move for move in allowed if move not in (0, 4)]
            actions[agent] = choices[moves.index(action)] if action in moves else 2
        observations, rewards, *_ = env.step(actions)
        assert rewards == step[1]
    assert not env.agents


def test_episode_statistics_also_wraps_parallel_env():
    env = EpisodeStatistics(flatgym.parallel_env(SMALL))
    _, *steps = episode(env, 1)
    last_infos = {agent: info for step in steps for agent, info in step[-1].items()}
    assert {agent: info["return"] for agent, info in last_infos.items()} == returns(steps)
    assert not any("statistics" in info for step in steps[:-1] for info in step[-1].values())
    statistics = next(iter(steps[-1][-1].values()))["statistics"]
    assert statistics["arrived"] == np.mean([info["arrived"] for info in last_infos.values()])
    limit = env.engine.instance.step_limit
    assert statistics["score"] == pytest.approx(1 + np.maximum(list(returns(steps).values()), -limit).mean() / limit)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda env: Choices(Mask(env)), "inside Mask"),
        (lambda env: Mask(Mask(env)), "already has a Mask"),
        (lambda env: ShapeReward(DecisionsOnly(env)), "inside DecisionsOnly"),
        (lambda env: Mask(env, "safe"), "unknown mask 'safe'; choose from valid"),
        (lambda env: Choices(flatgym.parallel_env(HEAD_ON)), "Choices wraps a FiveActionEnv"),
        (lambda env: Observe(env).step({}), r"call reset\(\)"),
        (lambda env: (env.reset(), env.step({"train_0": 5})), "unknown action 5 for train_0; choose from 0 nothing, "),
    ],
)
def test_misuse_is_named(build, message):
    with pytest.raises(FlatgymError, match=message):
        build(FiveActionEnv(HEAD_ON))
