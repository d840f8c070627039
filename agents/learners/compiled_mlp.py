"""A dense network's forward pass, compiled. It acts in training and in evaluation; torch only learns."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from flatgym.core.errors import FlatgymError
from flatgym.core.jit import NONE, inline, inner, kernel
from flatgym.observations.observer import Partition
from flatgym.rail.network import LEFT, RIGHT, STOP


class CompiledMlp(NamedTuple):
    columns: np.ndarray  # (1 or 2, inputs) of a row: the layers see it whole, or once for each side
    widths: np.ndarray  # (layers + 1,)
    parameters: np.ndarray  # layer after layer: its biases, then its weights input by input
    activations: np.ndarray  # (2, widest) scratch space


def input_columns(size: int, partition: Partition | None) -> np.ndarray:
    if partition is None:
        return np.arange(size)[None]
    return np.stack([np.r_[partition.shared, side] for side in (partition.left, partition.right)])


def new_compiled_mlp(columns: np.ndarray, weights: Mapping[str, np.ndarray]) -> CompiledMlp:
    """From the weights of `networks.Dense`."""
    widths, parts = [columns.shape[1]], []
    while (name := f"layers.{len(widths) - 1}") + ".weight" in weights:
        matrix, biases = weights[f"{name}.weight"], weights.get(f"{name}.bias", np.zeros(()))
        if matrix.shape != (*biases.shape, widths[-1]):
            raise FlatgymError(f"its {name} has shape {matrix.shape}, but the observation gives {widths[-1]} inputs")
        widths.append(len(matrix))
        parts += [biases, matrix.T.ravel()]
    if not parts or widths[-1] != outputs_for(columns):
        raise FlatgymError("its layers do not end in a score for each choice")
    activations = np.zeros((2, max(widths)), np.float32)
    return CompiledMlp(columns.astype(np.int64), np.array(widths), np.concatenate(parts, dtype=np.float32), activations)


def outputs_for(columns: np.ndarray) -> int:
    """Left, right, stop and the state's value; or one side's score and its shares of the last two."""
    return 4 if len(columns) == 1 else 3


def score_rows(mlp: CompiledMlp, rows: np.ndarray) -> np.ndarray:
    """A score for each choice. They differ from the action values by a constant, which no choice depends on."""
    scores = np.empty((len(rows), 3), np.float32)
    _score_rows(mlp, rows, scores)
    return scores


@kernel
def _score_rows(mlp: CompiledMlp, rows: np.ndarray, scores: np.ndarray) -> None:
    for index in range(len(rows)):
        score_row(mlp, rows[index], scores[index])


@inner
def score_row(mlp: CompiledMlp, row: np.ndarray, scores: np.ndarray) -> None:
    outputs = mlp.activations[(len(mlp.widths) - 1) % 2]
    scores[STOP] = 0
    for side in range(len(mlp.columns)):
        _forward(mlp, row, side)
        if len(mlp.columns) == 1:
            scores[LEFT], scores[RIGHT], scores[STOP] = outputs[LEFT], outputs[RIGHT], outputs[STOP]
        else:
            scores[side] = outputs[0]
            scores[STOP] += outputs[1]


@inline
def _forward(mlp: CompiledMlp, row: np.ndarray, side: int) -> None:
    """The layers write to the two rows of `activations` in turn."""
    widths, parameters, start = mlp.widths, mlp.parameters, 0
    inputs, outputs = mlp.activations[0], mlp.activations[1]
    for index in range(widths[0]):
        inputs[index] = row[mlp.columns[side, index]]
    for layer in range(len(widths) - 1):
        width = widths[layer + 1]
        for unit in range(width):
            outputs[unit] = parameters[start + unit]
        for index in range(widths[layer]):
            start += width
            value, weights = inputs[index], parameters[start : start + width]
            if value > 0 or (layer == 0 and value != 0):  # the ReLU, which also saves most of the work
                for unit in range(width):
                    outputs[unit] += value * weights[unit]
        start += width
        inputs, outputs = outputs, inputs


@inline
def best_allowed(scores: np.ndarray, mask: np.ndarray) -> int:
    best = NONE
    for choice in range(3):
        if mask[choice] and (best == NONE or scores[choice] > scores[best]):
            best = choice
    return best
