"""`flatgym/Dispatch-v0`, and its vector and SB3 forms."""

from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import flatgym
from flatgym import FlatgymError
from support.environments import SMALL, allowed_action, dispatch_on, frozen, line, rail_env

make = partial(gymnasium.make, "flatgym/Dispatch-v0")
SHORT = flatgym.Scenario(maps=2, trains=3, step_limit=25)


def test_each_train_is_asked_in_turn_and_sees_the_choices_before_it():
    env = make(scenario=line(("A", "east", "C", 1, 0, 6), ("C", "west", "A", 1, 0, 6)))
    _, info = env.reset(seed=0)
    assert (info["train"], info["time"], env.action_masks().tolist()) == (0, 1, [True, False, True])
    _, reward, _, _, info = env.step(0)  # train 1 has no real choice until train 0 has arrived, two steps late
    assert (reward, info["train"], info["time"], info["arrived"]) == (-2, 1, 9, 1)
    observation, reward, terminated, truncated, info = env.step(0)
    assert (reward, terminated, truncated, info["deciding"]) == (-10, True, False, False)
    assert info["returns"].tolist() == [-2, -10]
    assert info["statistics"] == {"score": 0.7, "arrived": 1, "on_time": 0, "deadlocked": 0, "steps": 16, "trains": 2}
    assert observation in env.observation_space and not observation["observation"].any()
    with pytest.raises(FlatgymError, match=r"call reset\(\)"):
        env.step(0)


def test_a_forbidden_choice_is_overridden():
    env = make(scenario=line(("A", "east", "C")))
    env.reset(seed=0)
    *_, info = env.step(1)
    assert (info["overridden"], info["action"], info["arrived"]) == (True, 0, 1)


@pytest.mark.parametrize("engine", ["compiled", "flatland"])
def test_an_episode_without_a_decision_is_paid_once(engine):
    env = make(scenario=line(("A", "east", "B", 1, 50)), engine=engine)
    env.reset(seed=0)
    assert env.action_masks().tolist() == [False, False, True]
    assert env.step(2)[1:4] == (-4, False, True)


def test_the_return_is_the_teams_and_the_engines_agree():
    episodes = []
    for engine in ("compiled", "flatland"):
        env = make(scenario=SMALL, reward="waelter-steps", engine=engine)
        start, steps = env.reset(seed=3), dispatch_on(env)
        assert start[1]["time"] > 0  # so some reward fell due before the first decision
        assert sum(step[1] for step in steps) == steps[-1][-1]["returns"].sum()
        episodes.append(frozen([start, steps]))
    assert episodes[0] == episodes[1]


@pytest.mark.parametrize(
    ("mode", "settings"),
    [
        *((mode, {}) for mode in AutoresetMode),
        (AutoresetMode.SAME_STEP, {"plain_box": True, "engine": "flatland"}),
        (AutoresetMode.NEXT_STEP, {"observation": "graph"}),
    ],
)
def test_the_vector_env_equals_gymnasiums_own_vector_of_single_envs(mode, settings):
    ours = flatgym.vector_env(3, SHORT, autoreset_mode=mode, **settings)
    theirs = SyncVectorEnv([partial(make, scenario=SHORT, **settings)] * 3, autoreset_mode=mode)
    assert ours.metadata["autoreset_mode"] == mode and ours.observation_space == theirs.observation_space
    assert frozen(ours.reset(seed=0)) == frozen(theirs.reset(seed=0))
    random, endings = np.random.default_rng(0), 0
    while endings < 7:
        actions = np.array([allowed_action(mask, random) for mask in ours.action_masks()])
        result = ours.step(actions)
        assert frozen(result) == frozen(theirs.step(actions))
        assert result[0] in ours.observation_space
        ended = result[2] | result[3]
        endings += ended.sum()
        if mode == AutoresetMode.DISABLED and ended.any():
            (seen, infos), (expected, reset_infos) = (
                env.reset(options={"reset_mask": ended}) for env in (ours, theirs)
            )
            assert frozen(seen) == frozen(expected) and infos.keys() == reset_infos.keys()
            for name in (name for name in infos if not name.startswith("_")):
                assert infos[f"_{name}"].tolist() == reset_infos[f"_{name}"].tolist() == ended.tolist()
                assert infos[name].tolist() == np.where(ended, reset_infos[name], result[-1][name]).tolist()


@pytest.mark.parametrize("engine", ["compiled", "flatland"])
def test_earned_is_the_asked_trains_total_so_far(engine):
    """Under this reward a train that has not arrived has earned minus the time."""
    env = make(scenario=SMALL, reward=flatgym.Reward(step=-1), engine=engine)
    infos = [env.reset(seed=3)[1], *(step[-1] for step in dispatch_on(env))]
    assert len({info["train"] for info in infos}) > 2
    assert [info["earned"] for info in infos] == [*(-info["time"] for info in infos[:-1]), 0]


def test_threads_change_no_result():
    def steps(threads):
        env = flatgym.vector_env(5, SHORT, threads=threads)
        return frozen([env.reset(seed=0), *(env.step(env.action_masks().argmax(axis=1)) for _ in range(60))])

    assert steps(3) == steps(1)
    with pytest.raises(FlatgymError, match="threads must be a whole number from 1 to 256"):
        flatgym.vector_env(2, SHORT, threads=10**6)


def test_a_partial_reset_leaves_the_other_episodes_as_they_are():
    env, whole = flatgym.vector_env(2, SMALL), flatgym.vector_env(2, SMALL)
    env.reset(seed=0), whole.reset(seed=0)
    for chosen in ([False, False], [True, False]) * 4:
        env.step(env.action_masks().argmax(axis=1))
        expected, *_, expected_infos = whole.step(whole.action_masks().argmax(axis=1))
        seen, infos = env.reset(options={"reset_mask": np.array(chosen)})
        assert frozen(seen["observation"][1]) == frozen(expected["observation"][1])
        assert all(infos[name][1] == expected_infos[name][1] for name in infos if not name.startswith("_"))


@pytest.mark.parametrize("name", ["vector_env", "sb3_env", "sb3_trains_env"])
def test_a_vector_too_large_for_memory_is_refused(name):
    pytest.importorskip("stable_baselines3")
    vector = getattr(flatgym, name)
    with pytest.raises(FlatgymError, match="num_envs must be at most 16,384, not 1000000000000"):
        vector(10**12)
    with pytest.raises(FlatgymError, match="num_envs must be at most 200 with this scenario"):
        vector(201, flatgym.Scenario(trains=5000))
    with pytest.raises(FlatgymError, match=r"num_envs must be at most \d+ with this scenario and observation"):
        vector(10_000, flatgym.Scenario(width=500, height=500), observation="global")


def test_episodes_on_one_rail_env_do_not_disturb_each_other():
    vectors = [flatgym.vector_env(2, rail_env(), engine=engine) for engine in ("compiled", "flatland")]
    assert frozen(vectors[0].reset(seed=0)) == frozen(vectors[1].reset(seed=0))
    for _ in range(15):
        actions = vectors[0].action_masks().argmax(axis=1)
        assert frozen(vectors[0].step(actions)) == frozen(vectors[1].step(actions))


def test_the_sb3_env_equals_sb3s_own_vector_of_single_envs():
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    ours, theirs = flatgym.sb3_env(3, SHORT), vec_env.DummyVecEnv([partial(make, scenario=SHORT)] * 3)
    ours.seed(0), theirs.seed(0)
    assert frozen(ours.reset()) == frozen(theirs.reset())
    random, earned, endings = np.random.default_rng(0), np.zeros(3), 0
    while endings < 7:
        masks = ours.env_method("action_masks")
        assert frozen(masks) == frozen(theirs.env_method("action_masks"))
        actions = np.array([allowed_action(mask, random) for mask in masks])
        (*result, infos), (*expected, expected_infos) = ours.step(actions), theirs.step(actions)
        assert frozen(result) == frozen(expected)
        earned += result[1]
        for index, (info, expected_info) in enumerate(zip(infos, expected_infos, strict=True)):
            assert not info.pop("TimeLimit.truncated", False)
            del expected_info["TimeLimit.truncated"]
            if result[2][index]:
                assert info.pop("episode")["r"] == earned[index]
                earned[index], endings = 0, endings + 1
            assert frozen(info) == frozen(expected_info)


def test_misuse_of_the_vector_env_is_named():
    with pytest.raises(FlatgymError, match="num_envs must be a whole number above 0, not 0"):
        flatgym.vector_env(0)
    with pytest.raises(FlatgymError, match="unknown autoreset_mode 'next'; choose from NextStep, SameStep, Disabled"):
        flatgym.vector_env(2, autoreset_mode="next")
    env = flatgym.vector_env(2, SHORT)
    for call in (lambda: env.step([0, 0]), env.action_masks, env.render, make(scenario=SHORT).action_masks):
        with pytest.raises(FlatgymError, match=r"call reset\(\)"):
            call()
    with pytest.raises(FlatgymError, match="options must be a dict, not 'resume'"):
        env.reset(options="resume")
    env.reset(seed=[4, 2])
    for actions, message in [
        ([0, 3], "unknown action 3; choose from 0 left, 1 right, 2 stop"),
        (np.array([-1, 0]), "unknown action -1"),
        ([0.5, 0], "unknown action 0.5"),
        ([0], r"the shape of the actions must be \(2,\)"),
    ]:
        with pytest.raises(FlatgymError, match=message):
            env.step(actions)
