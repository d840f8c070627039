"""The learners' arithmetic, on values worked out by hand."""

import numpy as np
import pytest
import torch

from flatgym.agents.learners.replay import Prioritized
from flatgym.agents.learners.trajectories import END, TrainTrajectories
from flatgym.agents.learners.values import (
    boltzmann,
    dueling_values,
    epsilon_greedy,
    imitation_loss,
    state_values,
)
from flatgym.core.jit import records
from flatgym.episode.loop import TURN

NO_RIGHT = torch.tensor([[True, False, True]])
ONLINE, TARGET = torch.tensor([[1.0, 9.0, 2.0]]), torch.tensor([[5.0, 7.0, 3.0]])


def test_dueling_centres_on_the_allowed_choices():
    assert dueling_values(ONLINE, torch.tensor([10.0]), NO_RIGHT)[0, [0, 2]].tolist() == [9.5, 10.5]


def test_vanilla_and_double_targets_skip_forbidden_choices():
    assert state_values(TARGET, TARGET, NO_RIGHT, None).item() == 5
    assert state_values(ONLINE, TARGET, NO_RIGHT, None).item() == 3


def test_the_softmax_target_weighs_the_allowed_choices():
    assert state_values(ONLINE, TARGET, NO_RIGHT, 1 / np.log(3)).item() == pytest.approx(0.25 * 5 + 0.75 * 3)


def test_imitation_wants_a_margin_over_allowed_choices_only():
    assert imitation_loss(ONLINE, NO_RIGHT, torch.tensor([0]), 0.5).item() == 1.5
    assert imitation_loss(ONLINE, NO_RIGHT, torch.tensor([2]), 0.5).item() == 0


@pytest.mark.parametrize(
    ("explore", "noise", "shares"), [(epsilon_greedy, 0.2, [0.1, 0, 0.9]), (boltzmann, 1 / np.log(3), [0.25, 0, 0.75])]
)
def test_exploration_draws_allowed_choices_in_the_right_shares(explore, noise, shares):
    scores, masks = (tensor.numpy().repeat(20_000, 0) for tensor in (ONLINE, NO_RIGHT))
    counts = np.bincount(explore(scores, masks, noise, np.random.default_rng(0)), minlength=3)
    assert counts[1] == 0
    assert counts / 20_000 == pytest.approx(shares, abs=0.01)


def test_prioritized_replay_follows_the_errors_and_undoes_its_bias():
    replay, places, priorities = Prioritized(5), np.arange(3), np.array([1.0, 2.0, 5.0])
    replay.update(places, priorities ** (1 / replay.ALPHA) - replay.FLOOR)
    drawn = replay.sample(3, 20_000, np.random.default_rng(0))
    assert np.bincount(drawn) / 20_000 == pytest.approx(priorities / 8, abs=0.01)
    assert replay.weights(places, beta=1) == pytest.approx(np.array([10, 5, 2]) * 3 / 17)
    assert replay.weights(places, beta=0).tolist() == [1, 1, 1]


def two_trains(capacity=8):
    """Train 0 decides at places 0, 2 and 3, earning 1, 2 and 4. Train 1 decides at place 1, and plays on."""
    trajectories = TrainTrajectories(capacity, episodes=1, trains=2)
    for train, time, earned in [(0, 1, 0), (1, 1, 50), (0, 3, 1), (0, 4, 3)]:
        trajectories.add(records(TURN, 1, train=train, time=time, earned=earned))
    trajectories.close(0, np.array([0]), np.array([7.0, 60.0]))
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
    trajectories.close(0, np.array([1]), np.array([7.0, 60.0]))
    assert trajectories.decisions[["reward", "next"]].tolist() == [(2, 1), (4, END)]


def test_advantages_run_along_each_train():
    advantages = two_trains().advantages(np.array([1, 8, 2, 3], np.float32), gamma=1.0, gae_lambda=0.5)
    assert advantages.tolist() == [2 + 3.5 / 2, 0, 3 + 1 / 2, 1]
