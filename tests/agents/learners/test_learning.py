"""Every option changes what is learned, and real learning takes place."""

import dataclasses
import functools

import numpy as np
import pytest

from flatgym import Reward, Scenario
from flatgym.agents.baselines.rules import RandomChoices
from flatgym.agents.learners.architectures import compiled_copy
from flatgym.agents.learners.dqn import DqnLearner
from flatgym.agents.learners.networks import arrays_of
from flatgym.agents.learners.players import CompiledPolicy
from flatgym.agents.learners.ppo import PpoLearner
from flatgym.agents.learners.settings import Dqn, Learning, Network, Ppo
from flatgym.agents.policy import play
from flatgym.agents.registry import new_policy
from flatgym.engines.engine import new_engine
from flatgym.scenarios.sources import open_source

QUICK = Dqn(learning_starts=1000, target_period=5, replay_size=20_000)
SMALL_PPO = Ppo(rollout=4800, batch_size=240)
CROWD = {"scenario": "flatland3/2/0", "reward": "congestion"}


def trained(learner, environment, settings, rounds):
    learner = learner(environment, settings)
    for done in range(rounds):
        learner.advance(done / rounds)
    return learner


@functools.cache
def dqn_weights(settings):
    return arrays_of(trained(DqnLearner, CROWD, settings, 1).network)["layers.0.weight"]


@pytest.mark.parametrize(
    "change",
    [
        *(
            {"dqn": dataclasses.replace(QUICK, **{name: value})}
            for name, value in {
                "double": False,
                "dueling": False,
                "bellman": "softmax",
                "exploration": "boltzmann",
                "replay": "prioritized",
                "n_step": 1,
                "gap": 0.0,
            }.items()
        ),
        {"gamma": 0.9},
        {"stop_repeat": 3},
        {"network": Network(partitioned=False)},
        {"warm_start": "pp"},
    ],
)
def test_each_option_changes_the_weights(change):
    assert not np.array_equal(dqn_weights(Learning(**{"dqn": QUICK, **change})), dqn_weights(Learning(dqn=QUICK)))


def test_nothing_else_changes_the_weights():
    assert np.array_equal(dqn_weights.__wrapped__(Learning(dqn=QUICK)), dqn_weights(Learning(dqn=QUICK)))


@pytest.mark.parametrize("learner", [DqnLearner, PpoLearner])
def test_any_number_of_threads_gives_the_same_weights(learner):
    settings = (Learning(dqn=QUICK, ppo=SMALL_PPO, env_threads=threads) for threads in (1, 3))
    one, three = (arrays_of(trained(learner, CROWD, own, 3).network)["layers.0.weight"] for own in settings)
    assert np.array_equal(one, three)


def policy_of(learner):
    config = learner.config
    return CompiledPolicy(config.mask, config.observer, compiled_copy(learner.network, config.observer)())


@pytest.mark.parametrize("learner", [DqnLearner, PpoLearner])
def test_a_lone_train_learns_to_reach_its_target_on_unseen_maps(learner):
    scenario = Scenario(width=30, height=30, cities=3, trains=1, maps=8)
    environment = {"scenario": scenario, "mask": "valid", "reward": "shaped"}
    settings = Learning(gamma=0.99, reward_scale=1.0, dqn=dataclasses.replace(QUICK, replay_ratio=8), ppo=SMALL_PPO)
    policy = policy_of(trained(learner, environment, settings, 8))
    unseen = [open_source(scenario, validation=True).draw(seed) for seed in range(100)]
    learned, by_chance = (
        np.mean([play(own, new_engine(instance)).arrived for instance in unseen])
        for own in (policy, RandomChoices("valid"))
    )
    assert learned >= 0.95
    assert by_chance < 0.5


@pytest.mark.parametrize("learner", [DqnLearner, PpoLearner])
def test_a_warm_start_imitates_its_teacher(learner):
    """Under a reward that would teach it to stay at home."""
    environment = {**CROWD, "reward": Reward(cell=-1e-4)}
    settings = Learning(dqn=QUICK, ppo=SMALL_PPO, warm_start="always-go")
    instance = open_source(CROWD["scenario"]).draw(0)
    taught, untaught = (
        play(policy_of(trained(learner, environment, own, 3)), new_engine(instance)).arrived
        for own in (settings, dataclasses.replace(settings, warm_start="none"))
    )
    assert taught > untaught + 0.3


def test_drawn_choices_repeat_with_their_seed_and_differ_with_another():
    def arrivals(**options):
        engine = new_engine(open_source(CROWD["scenario"]).draw(0))
        play(new_policy("ppo-valid", temperature=3, **options), engine)
        return engine.world.trains["arrival"].tolist()

    assert arrivals() == arrivals() != arrivals(seed=1)
