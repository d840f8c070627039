"""Transitions, returns and advantages along each train's own decisions."""

import numpy as np
import pytest

from flatgym.agents.learners.ppo import PpoLearner
from flatgym.agents.learners.settings import Learning, Ppo
from flatgym.agents.learners.trajectories import DECISION, END, OPEN, Ending, TrainTrajectories
from flatgym.core.jit import records

NOTHING = records(DECISION, (1, 0))


def two_trains(capacity=8):
    """Train 0 decides at places 0, 2 and 3, earning 1, 2 and 4. Train 1 decides at place 1, and plays on."""
    trajectories = TrainTrajectories(capacity, envs=1, trains=2)
    decisions = records(DECISION, (1, 4), train=[0, 1, 0, 0], time=[1, 1, 3, 4], earned=[0, 50, 1, 3])
    trajectories.add(decisions, [Ending(0, 4, np.array([0]), np.array([7.0]))])
    return trajectories


@pytest.mark.parametrize(
    ("steps", "reward", "discount", "end"), [(1, 1, 1 / 4, 2), (2, 1 + 2 / 4, 1 / 8, 3), (9, 1 + 2 / 4 + 4 / 8, 0, 3)]
)
def test_returns_follow_one_train_and_discount_by_elapsed_time(steps, reward, discount, end):
    found = two_trains().returns(np.array([0]), steps, gamma=0.5)
    assert [part.item() for part in found] == [reward, discount, end]


def test_a_return_stops_before_a_choice_that_explored():
    trajectories = two_trains()
    trajectories.decisions["explored"][[0, 3]] = True
    assert [part.item() for part in trajectories.returns(np.array([0]), 9, gamma=1.0)] == [3, 1, 3]


def test_a_full_ring_links_nothing_to_what_it_has_overwritten():
    trajectories = two_trains(capacity=2)
    trajectories.add(NOTHING, [Ending(0, 0, np.array([1]), np.array([60.0]))])
    assert trajectories.decisions[["reward", "next"]].tolist() == [(2, 1), (4, END)]


def test_advantages_run_along_each_train():
    advantages = two_trains().advantages(np.array([1, 8, 2, 3], np.float32), 1.0, gamma=1.0, gae_lambda=0.5)
    assert advantages.tolist() == [2 + 3.5 / 2, 0, 3 + 1 / 2, 1]


def test_an_open_decision_gets_its_advantage_from_a_later_rollout():
    trajectories = two_trains()
    assert trajectories.keep_open().tolist() == [1]
    trajectories.add(records(DECISION, (1, 1), train=1, time=9, earned=45), [])
    assert trajectories.advantages(np.array([8, 2], np.float32), 1.0, 1.0, 0.5).tolist() == [-5 + 2 - 8, 0]


def test_ppo_learns_nothing_from_a_decision_that_is_still_open():
    learner = PpoLearner({"scenario": "flatland3/2/0"}, Learning(envs=2, ppo=Ppo(rollout=80)))
    learner.remember(learner.collector.play(40, lambda *_: np.zeros((2, 3)), learner.noise(0)))
    is_open = learner.trajectories.decisions["next"][:80] == OPEN
    assert 0 < is_open.sum() < 80
    assert learner.credit()[1].tolist() == (~is_open).tolist()
