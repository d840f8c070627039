"""Q-learning's arithmetic, as pure functions. Masks count everywhere: in the mean, the target and the choice."""

import numpy as np
import torch
from torch import Tensor


def dueling_values(scores: Tensor, values: Tensor, masks: Tensor) -> Tensor:
    """The state's value, plus each score's lead over the mean of the allowed ones."""
    mean = (scores * masks).sum(1) / masks.sum(1)
    return scores + (values - mean)[:, None]


def state_values(online_values: Tensor, target_values: Tensor, masks: Tensor, temperature: float | None) -> Tensor:
    """The target values of the choice that the online values prefer: the best, or with a temperature a softmax.

    Vanilla DQN passes the target network's values twice; double DQN lets the online network choose.
    """
    online_values = online_values.masked_fill(~masks, -torch.inf)
    if temperature is None:
        return target_values.gather(1, online_values.argmax(1, keepdim=True))[:, 0]
    return (torch.softmax(online_values / temperature, dim=1) * target_values).sum(1)


def imitation_loss(values: Tensor, masks: Tensor, choices: Tensor, margin: float) -> Tensor:
    """For each row, how far the teacher's choice is from leading every other by the margin (Hester et al. 2018)."""
    taught = torch.nn.functional.one_hot(choices, 3).bool()
    return (values + margin * ~taught).masked_fill(~masks, -torch.inf).amax(1) - values[taught]


def greedy(scores: np.ndarray, masks: np.ndarray) -> np.ndarray:
    return np.where(masks, scores, -np.inf).argmax(1)


def epsilon_greedy(scores: np.ndarray, masks: np.ndarray, epsilon: float, random: np.random.Generator) -> np.ndarray:
    explores = random.random((len(scores), 1)) < epsilon
    return greedy(np.where(explores, random.random(scores.shape), scores), masks)


def boltzmann(scores: np.ndarray, masks: np.ndarray, temperature: float, random: np.random.Generator) -> np.ndarray:
    return greedy(scores + temperature * random.gumbel(size=scores.shape), masks)


EXPLORATIONS = {"epsilon": epsilon_greedy, "boltzmann": boltzmann}
