"""A copy made in mid-episode goes on as the original does, and apart from it."""

import copy
import pickle

import gymnasium
import pytest
from flatland.core.env_observation_builder import ObservationBuilder

import flatgym
from flatgym.wrappers import Choices, DecisionsOnly, FiveActionEnv, Mask, Observe, ShapeReward
from support.environments import SMALL, dispatch_on, frozen, play_on, rail_env

both_ways = pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))], ids=["deepcopy", "pickle"]
)
both_engines = pytest.mark.parametrize("engine", ["compiled", "flatland"])


def stack(scenario, engine):
    return Observe(Mask(DecisionsOnly(Choices(ShapeReward(FiveActionEnv(scenario, engine))))))


@both_ways
@both_engines
@pytest.mark.parametrize(
    ("make", "scenario"),
    [(flatgym.parallel_env, lambda: SMALL), (flatgym.parallel_env, rail_env), (stack, lambda: SMALL)],
)
def test_parallel(make, scenario, engine, clone):
    env = make(scenario(), engine=engine)
    observations = play_on(env, env.reset(seed=1)[0], steps=8)[-1][0]
    twin = clone(env)
    rest = play_on(env, observations)
    assert len(rest) > 3 and frozen(rest) == frozen(play_on(twin, observations))
    assert frozen(env.reset()) == frozen(twin.reset())


@both_ways
@both_engines
def test_dispatch(engine, clone):
    env = gymnasium.make("flatgym/Dispatch-v0", scenario=SMALL, engine=engine, render_mode="ansi")
    env.reset(seed=1), dispatch_on(env, steps=8), env.render()
    twin = clone(env)
    assert twin.render() == env.render()
    assert frozen(dispatch_on(env)) == frozen(dispatch_on(twin))


@both_ways
def test_vector(clone):
    def steps(env, count):
        return frozen([env.step(env.action_masks().argmax(axis=1)) for _ in range(count)])

    env = flatgym.vector_env(2, SMALL)
    env.reset(seed=1), steps(env, 8)
    twin = clone(env)
    assert steps(env, 200) == steps(twin, 200)


@both_ways
def test_a_users_lambda_and_builder_come_along(clone):
    class Clock(ObservationBuilder):
        def get(self, handle=0):
            return self.env._elapsed_steps

    env = flatgym.parallel_env(rail_env(), observation=Clock(), reward=lambda facts: facts.moved)
    observations = play_on(env, env.reset(seed=1)[0], steps=8)[-1][0]
    twin = clone(env)
    assert frozen(play_on(env, observations)) == frozen(play_on(twin, observations))


@both_ways
def test_aec(clone):
    def turns(env, count):
        seen = []
        for _ in env.agent_iter(count):
            seen.append(env.last())
            env.step(None if any(seen[-1][2:4]) else seen[-1][0]["action_mask"].argmax())
        return frozen(seen)

    env = flatgym.env(SMALL)
    env.reset(seed=1), turns(env, 12)
    twin = clone(env)
    assert turns(env, 100) == turns(twin, 100)


@both_ways
@pytest.mark.parametrize("steps", [None, 0, 3], ids=["new", "reset", "stepped"])
def test_unseeded_copies_that_are_reset_play_different_episodes(clone, steps):
    """This is how SuperSuit fills a vector."""
    env = flatgym.parallel_env(SMALL)
    if steps is not None:
        play_on(env, env.reset()[0], steps=steps)
    first, second = (frozen(clone(env).reset()) for _ in range(2))
    assert first != second


def test_an_unseeded_env_plays_other_episodes_in_a_forked_process(monkeypatch):
    env = flatgym.parallel_env(SMALL)
    observations, _ = env.reset()
    branch = copy.deepcopy(env)
    play_on(branch, observations, steps=1)
    unforked = frozen(branch.reset())
    monkeypatch.setattr("os.getpid", lambda: -1)
    assert frozen(env.reset()) != unforked


def test_copies_of_a_seeded_env_play_the_same_episodes():
    env = flatgym.parallel_env(SMALL)
    env.reset(seed=4)
    assert frozen(copy.deepcopy(env).reset()) == frozen(env.reset())


def test_an_unseeded_copy_that_plays_on_shares_the_later_episodes():
    env, vector = flatgym.parallel_env(SMALL), flatgym.vector_env(2, SMALL)
    observations, _ = env.reset()
    twin = copy.deepcopy(env)
    assert frozen([play_on(env, observations), env.reset()]) == frozen([play_on(twin, observations), twin.reset()])
    vector.reset()
    twin = copy.deepcopy(vector)
    assert frozen([vector.step([0, 0]), vector.reset()]) == frozen([twin.step([0, 0]), twin.reset()])
