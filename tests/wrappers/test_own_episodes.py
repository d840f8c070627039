"""Every environment plays the episode that a save or a RailEnv holds, from its start or from where it stopped."""

import copy

import gymnasium
import numpy as np
import pytest
from flatland.envs.persistence import RailEnvPersister

import flatgym
from flatgym.wrappers import FiveActionEnv
from support.environments import frozen, line, rail_env

RESUME = {"resume": True}
FORWARD = 2


def under_way(steps):
    own = rail_env()
    own.reset(random_seed=4)
    for _ in range(steps):
        own.step(dict.fromkeys(own.get_agent_handles(), FORWARD))
    return own


def saved(folder, steps):
    RailEnvPersister.save(under_way(steps), str(folder / "mine.pkl"))
    return folder / "mine.pkl"


def repairs(env, options=None):
    """Each step's repair times, with all trains sent forward."""
    env.reset(options=options)
    history = []
    while env.agents:
        env.step(dict.fromkeys(env.agents, FORWARD))
        history.append(env.engine.world.trains["repair"].tolist())
    return history


def flatlands_repairs(path):
    own, history = RailEnvPersister.load_new(str(path))[0], []
    while not own.dones["__all__"]:
        own.step(dict.fromkeys(own.get_agent_handles(), FORWARD))
        history.append([train.malfunction_handler.malfunction_down_counter for train in own.agents])
    assert np.any(history)
    return history


def test_only_the_first_unseeded_reset_plays_a_saves_own_malfunctions(tmp_path):
    env, own = FiveActionEnv(saved(tmp_path, 0)), flatlands_repairs(tmp_path / "mine.pkl")
    assert repairs(copy.deepcopy(env)) != own
    assert repairs(env) == own
    assert repairs(env) != own


def test_in_a_vector_only_the_first_episode_is_the_saves_own(tmp_path):
    vector, single = flatgym.vector_env(2, saved(tmp_path, 0)), FiveActionEnv(tmp_path / "mine.pkl")
    vector.reset(), single.reset()
    first, second = (vector._turns.batch.episodes[index].engine.instance.breakdowns.tolist() for index in range(2))
    assert first == single.engine.instance.breakdowns.tolist() != second


def test_a_resumed_save_goes_on_as_in_flatland_as_often_as_asked(tmp_path):
    env = FiveActionEnv(saved(tmp_path, 5))
    assert repairs(env, RESUME) == repairs(env, RESUME) == flatlands_repairs(tmp_path / "mine.pkl")


def first_info(infos):
    return next(iter(infos.values()))


def aec_time(path, options):
    env = flatgym.env(path)
    env.reset(options=options)
    return env.last()[-1]["time"]


def sb3_time(name, path, options):
    pytest.importorskip("stable_baselines3")
    env = getattr(flatgym, name)(2, path)
    env.set_options(options), env.reset()
    return env.reset_infos[-1]["time"]


def rllib_time(path, options):
    pytest.importorskip("ray.rllib")
    return first_info(flatgym.rllib_env({"scenario": path}).reset(options=options)[1])["time"]


def dispatch_time(path, options):
    return gymnasium.make("flatgym/Dispatch-v0", scenario=path).reset(options=options)[1]["time"]


FIRST_TIMES = {
    "parallel": lambda path, options: first_info(flatgym.parallel_env(path).reset(options=options)[1])["time"],
    "aec": aec_time,
    "dispatch": dispatch_time,
    "vector": lambda path, options: flatgym.vector_env(2, path).reset(options=options)[1]["time"][-1],
    "sb3": lambda path, options: sb3_time("sb3_env", path, options),
    "sb3_trains": lambda path, options: sb3_time("sb3_trains_env", path, options),
    "rllib": rllib_time,
}


@pytest.mark.parametrize("form", FIRST_TIMES)
def test_every_environment_resumes_only_when_asked(form, tmp_path):
    path = saved(tmp_path, 25)
    assert FIRST_TIMES[form](path, None) < 25 <= FIRST_TIMES[form](path, RESUME)


@pytest.mark.parametrize("form", FIRST_TIMES)
def test_every_environment_goes_on_with_a_running_rail_env_and_leaves_it_as_it_is(form):
    own = under_way(25)
    assert FIRST_TIMES[form](own, None) >= 25 and FIRST_TIMES[form](own, RESUME) >= 25
    assert own._elapsed_steps == 25


@pytest.mark.parametrize("steps", [0, 25])
def test_unseeded_copies_on_a_rail_env_differ_unless_it_is_under_way(steps):
    env = FiveActionEnv(under_way(steps))
    first, second = (frozen(copy.deepcopy(env).reset()) for _ in range(2))
    assert (first == second) == (steps > 0)


def test_a_train_that_had_arrived_is_no_agent(tmp_path):
    env = FiveActionEnv(line(("A", "east", "B"), ("C", "west", "B", 1, 9)), engine="flatland")
    env.reset()
    while len(env.agents) == 2:
        env.step(dict.fromkeys(env.agents, FORWARD))
    RailEnvPersister.save(env.engine.rail_env, str(tmp_path / "later.pkl"))
    for fixed_agents, expected in ((False, ["train_1"]), (True, ["train_0", "train_1"])):
        resumed = flatgym.parallel_env(tmp_path / "later.pkl", fixed_agents=fixed_agents)
        assert list(resumed.reset(options=RESUME)[0]) == resumed.agents == expected
        assert resumed.step({"train_1": 0})[2] == dict.fromkeys(expected, True)
