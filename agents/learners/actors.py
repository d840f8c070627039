"""From observations to scores, and from scores to a choice. Nothing here needs torch."""

import math
from typing import NamedTuple

import numpy as np

from flatgym.agents.learners.compiled_mlp import CompiledMlp, score_by_mlp
from flatgym.agents.learners.compiled_sides import CompiledSides, score_by_sides
from flatgym.core.jit import NONE, by_type, inline, inner, kernel

CompiledNetwork = CompiledMlp | CompiledSides

# (network, row, scores). The scores differ from the action values by a constant, which no choice depends on.
score_row = by_type({CompiledMlp: score_by_mlp, CompiledSides: score_by_sides})


class Noise(NamedTuple):
    """With neither, the choice is the best-scored one."""

    epsilon: float = 0.0  # the share of choices that are made at random
    temperature: float = 0.0  # of a softmax over the scores


def score_rows(network: CompiledNetwork, rows: np.ndarray) -> np.ndarray:
    scores = np.empty((len(rows), 3), np.float32)
    _score_rows(network, rows, scores)
    return scores


@kernel
def _score_rows(network: CompiledNetwork, rows: np.ndarray, scores: np.ndarray) -> None:
    for index in range(len(rows)):
        score_row(network, rows[index], scores[index])


def draw_choices(scores: np.ndarray, masks: np.ndarray, noise: Noise, dice: np.ndarray) -> np.ndarray:
    choices = np.empty(len(scores), np.int64)
    _draw_choices(np.ascontiguousarray(scores, np.float32), np.ascontiguousarray(masks), noise, dice, choices)
    return choices


@kernel
def _draw_choices(scores: np.ndarray, masks: np.ndarray, noise: Noise, dice: np.ndarray, choices: np.ndarray) -> None:
    for index in range(len(choices)):
        choices[index] = draw_choice(scores[index], masks[index], noise, dice[index])[0]


@inline
def best_allowed(scores: np.ndarray, mask: np.ndarray) -> int:
    best = NONE
    for choice in range(3):
        if mask[choice] and (best == NONE or scores[choice] > scores[best]):
            best = choice
    return best


@inner
def draw_choice(scores: np.ndarray, mask: np.ndarray, noise: Noise, dice: float) -> tuple[int, float]:
    """An allowed choice and its probability, for `dice` from 0 to 1."""
    best = best_allowed(scores, mask)
    total = 0.0
    for choice in range(3):
        total += _odds(scores, mask, noise, choice, best)
    drawn, drawn_chance = best, 1.0
    for choice in range(3):
        at_random = mask[choice] / (mask[0] + mask[1] + mask[2])
        chance = noise.epsilon * at_random + (1 - noise.epsilon) * _odds(scores, mask, noise, choice, best) / total
        if chance > 0 and dice >= 0:
            drawn, drawn_chance = choice, chance
            dice -= chance
    return drawn, drawn_chance


@inline
def _odds(scores: np.ndarray, mask: np.ndarray, noise: Noise, choice: int, best: int) -> float:
    if choice == best or noise.temperature == 0 or not mask[choice]:
        return 1.0 * (choice == best)
    return math.exp((scores[choice] - scores[best]) / noise.temperature)
