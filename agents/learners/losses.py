"""The learners' arithmetic, as pure functions. Masks count everywhere: in the mean, the target and the choice."""

from typing import NamedTuple

import torch
from torch import Tensor

FORBIDDEN = -1e8  # a logit; with minus infinity the entropy's gradient would be NaN


def dueling_values(scores: Tensor, values: Tensor, masks: Tensor) -> Tensor:
    """The state's value, plus each score's lead over the mean of the allowed ones."""
    mean = (scores * masks).sum(1) / masks.sum(1)
    return scores + (values - mean)[:, None]


def state_values(online_values: Tensor, target_values: Tensor, masks: Tensor, temperature: float | None) -> Tensor:
    """The target value of the choice that the online values prefer: the best, or with a temperature a softmax.

    Vanilla DQN passes the target network's values twice; double DQN lets the online network choose.
    """
    online_values = online_values.masked_fill(~masks, -torch.inf)
    if temperature is None:
        return target_values.gather(1, online_values.argmax(1, keepdim=True))[:, 0]
    return (torch.softmax(online_values / temperature, dim=1) * target_values).sum(1)


def td_errors(values: Tensor, masks: Tensor, choices: Tensor, targets: Tensor, gap: float) -> Tensor:
    """Each target is first lowered by `gap` times how far its choice trails the best (advantage learning)."""
    chosen = values.gather(1, choices[:, None])[:, 0]
    trails_by = (values.masked_fill(~masks, -torch.inf).amax(1) - chosen).detach()
    return targets - gap * trails_by - chosen


def imitation_loss(values: Tensor, masks: Tensor, choices: Tensor, margin: float) -> Tensor:
    """For each row, how far the teacher's choice is from leading every other by the margin (Hester et al. 2018)."""
    taught = torch.nn.functional.one_hot(choices, 3).bool()
    return (values + margin * ~taught).masked_fill(~masks, -torch.inf).amax(1) - values[taught]


def log_chances(scores: Tensor, masks: Tensor) -> Tensor:
    """The policy: a softmax over the allowed choices."""
    # Choices first, as torch is slow on a last dimension of 3.
    return scores.masked_fill(~masks, FORBIDDEN).T.contiguous().log_softmax(0).T


class PpoBatch(NamedTuple):
    choices: Tensor
    log_chances: Tensor  # of the choices, when the update began
    advantages: Tensor
    returns: Tensor
    weights: Tensor  # undo the sampling's bias


class PpoLosses(NamedTuple):
    policy_loss: Tensor
    cross_entropy: Tensor  # takes the policy loss's place while a teacher chooses
    value_loss: Tensor
    entropy: Tensor
    approx_kl: Tensor
    clip_fraction: Tensor


def ppo_losses(policy: Tensor, values: Tensor, batch: PpoBatch, clip_range: float) -> PpoLosses:
    """The terms of PPO's clipped objective (Schulman et al. 2017), as weighted means. `policy` is `log_chances`."""
    chosen = policy.gather(1, batch.choices[:, None])[:, 0]
    log_ratios = chosen - batch.log_chances
    ratios = log_ratios.exp()
    gains = torch.minimum(ratios * batch.advantages, ratios.clamp(1 - clip_range, 1 + clip_range) * batch.advantages)
    shares = batch.weights / batch.weights.sum()
    return PpoLosses(
        policy_loss=-(shares @ gains),
        cross_entropy=-(shares @ chosen),
        value_loss=shares @ (values - batch.returns).square(),
        entropy=-(shares @ (policy.exp() * policy)).sum(),
        approx_kl=shares @ (ratios - 1 - log_ratios).detach(),
        clip_fraction=shares @ ((ratios - 1).abs() > clip_range).float(),
    )
