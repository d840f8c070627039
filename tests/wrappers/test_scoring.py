"""Every environment pays a train that is cancelled what the chosen scoring charges."""

import gymnasium
import pytest

import flatgym
from flatgym.wrappers import FiveActionEnv
from support.environments import line

CANCELLED = line(("A", "east", "B", 1, 50))  # it may leave only after the step limit


def by_agent(env):
    env.reset(seed=0)
    total = 0
    while env.agents:
        total += env.step({})[1]["train_0"]
    return total


def in_turns(env):
    env.reset(seed=0), env.step(2)
    return env.last()[1]


def single(env):
    env.reset(seed=0)
    return env.step(2)[1]


def vector(env):
    env.reset()
    return env.step([2])[1][0]


def rllib(env):
    env.reset(seed=0)
    return env.step({"train_0": 2})[1]["train_0"]


FORMS = {
    "five_actions": (None, lambda **scoring: by_agent(FiveActionEnv(CANCELLED, **scoring))),
    "parallel": (None, lambda **scoring: by_agent(flatgym.parallel_env(CANCELLED, **scoring))),
    "aec": (None, lambda **scoring: in_turns(flatgym.env(CANCELLED, **scoring))),
    "dispatch": (None, lambda **scoring: single(gymnasium.make("flatgym/Dispatch-v0", scenario=CANCELLED, **scoring))),
    "vector": (None, lambda **scoring: vector(flatgym.vector_env(1, CANCELLED, **scoring))),
    "sb3": ("stable_baselines3", lambda **scoring: vector(flatgym.sb3_env(1, CANCELLED, **scoring))),
    "sb3_trains": ("stable_baselines3", lambda **scoring: vector(flatgym.sb3_trains_env(1, CANCELLED, **scoring))),
    "rllib": ("ray.rllib", lambda **scoring: rllib(flatgym.rllib_env({"scenario": CANCELLED, **scoring}))),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_cancellation_costs_five_times_as_much_under_ecml2026(form):
    library, paid = FORMS[form]
    if library:
        pytest.importorskip(library)
    assert (paid(), paid(scoring="default"), paid(scoring="ecml2026")) == (-4, -4, -20)
    with pytest.raises(flatgym.FlatgymError, match="unknown scoring 'ecml'; choose from default, ecml2026"):
        paid(scoring="ecml")
