"""The learners' arithmetic, on values worked out by hand."""

import numpy as np
import pytest
import torch

from flatgym.agents.learners.actors import Noise, draw_choices
from flatgym.agents.learners.dqn import DqnLearner
from flatgym.agents.learners.losses import (
    PpoBatch,
    dueling_values,
    imitation_loss,
    log_chances,
    ppo_losses,
    state_values,
    td_errors,
)
from flatgym.agents.learners.replay import Prioritized
from flatgym.agents.learners.settings import Dqn, Learning, Network
from flatgym.agents.learners.trajectories import DECISION, END
from flatgym.core.jit import records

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
    ("noise", "shares"), [(Noise(epsilon=0.2), [0.1, 0, 0.9]), (Noise(temperature=1 / np.log(3)), [0.25, 0, 0.75])]
)
def test_exploration_draws_allowed_choices_in_the_right_shares(noise, shares):
    scores, masks = (tensor.numpy().repeat(20_000, 0) for tensor in (ONLINE, NO_RIGHT))
    counts = np.bincount(
        draw_choices(scores, masks.astype(np.int8), noise, np.random.default_rng(0).random(20_000)), minlength=3
    )
    assert counts[1] == 0
    assert counts / 20_000 == pytest.approx(shares, abs=0.01)


def test_prioritized_replay_follows_the_errors_and_undoes_its_bias():
    replay, places, priorities = Prioritized(5), np.arange(3), np.array([1.0, 2.0, 5.0])
    replay.update(places, priorities ** (1 / replay.ALPHA) - replay.FLOOR)
    drawn = replay.sample(3, 20_000, np.random.default_rng(0))
    assert np.bincount(drawn) / 20_000 == pytest.approx(priorities / 8, abs=0.01)
    assert replay.weights(places, beta=1) == pytest.approx(np.array([10, 5, 2]) * 3 / 17)
    assert replay.weights(places, beta=0).tolist() == [1, 1, 1]


def test_advantage_learning_lowers_the_target_of_a_worse_choice():
    errors = td_errors(ONLINE.repeat(2, 1), NO_RIGHT.repeat(2, 1), torch.tensor([0, 2]), torch.tensor([4.0, 4.0]), 0.5)
    assert errors.tolist() == [4 - 0.5 * 1 - 1, 4 - 2]


def test_ppo_clips_only_the_gains_and_weighs_each_decision():
    """Both choices have become twice as likely. One was good, and one was bad."""
    policy = log_chances(torch.tensor([[0.0, 9.0, 0.0]] * 2), NO_RIGHT.repeat(2, 1))
    columns = [np.log(0.25)] * 2, [1, -1], [3, 1], [3, 1]
    batch = PpoBatch(torch.tensor([0, 2]), *(torch.tensor(column).float() for column in columns))
    losses = ppo_losses(policy, torch.tensor([1.0, 1.0]), batch, clip_range=0.2)
    assert {name: value.item() for name, value in losses._asdict().items()} == pytest.approx(
        {
            "policy_loss": -(0.75 * 1.2 - 0.25 * 2),
            "cross_entropy": np.log(2),
            "value_loss": 0.75 * 4,
            "entropy": np.log(2),
            "approx_kl": 1 - np.log(2),
            "clip_fraction": 1,
        }
    )


def dqn_with_known_values(observation="binary_tree", **options):
    """The online network always says ONLINE, and the target network TARGET. Decision 0 leads to 1, the last."""
    dqn = Dqn(dueling=False, gap=0, n_step=1, replay_size=1, **options)
    settings = Learning(envs=1, gamma=0.5, reward_scale=2, network=Network(hidden=(), partitioned=False), dqn=dqn)
    learner = DqnLearner({"scenario": "flatland3/0/0", "observation": observation}, settings)
    learner.network, learner.target = (
        lambda rows, *_, own=own: (own.repeat(len(rows), 1), None) for own in (ONLINE, TARGET)
    )
    learner.trajectories.decisions[:2] = records(
        DECISION, 2, time=[3, 4], mask=[1, 0, 1], choice=[0, 2], reward=[1, 4], next=[1, END]
    )
    return learner


@pytest.mark.parametrize(("double", "onward"), [(True, 3), (False, 5)])
def test_double_dqn_chooses_by_the_online_network_and_values_by_the_target(double, onward):
    targets = dqn_with_known_values(double=double).targets(np.arange(2))
    assert targets.tolist() == [2 * 1 + 0.5 * onward, 2 * 4]


def test_the_dqn_loss_weighs_each_squared_error_by_its_importance():
    loss, errors, _ = dqn_with_known_values().loss(np.arange(2), np.array([2, 0.5], np.float32))
    assert errors.tolist() == [3.5 - 1, 8 - 2]
    assert loss.item() == (2 * 2.5**2 + 0.5 * 6**2) / 2


@pytest.mark.parametrize("observation", ["binary_tree", "graph"])
def test_importance_weights_make_prioritized_draws_count_evenly(observation):
    """With the whole graph, decisions are drawn in runs."""
    learner = dqn_with_known_values(observation, replay="prioritized", batch_size=2**16)
    learner.trajectories.count, learner.trajectories.decisions["next"] = 4000, END
    learner.replay.update(np.arange(4000), np.repeat([0.1, 5.0], 2000))
    places, weights = learner.draw(beta=1)
    assert (places < 2000).mean() < 0.15
    assert weights[places < 2000].sum() / weights.sum() == pytest.approx(0.5, abs=0.06)
