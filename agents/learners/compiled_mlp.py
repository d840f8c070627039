"""`networks.Dense` as compiled code, which acts without torch and without leaving the episode's loop."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from flatgym.core.errors import FlatgymError
from flatgym.core.jit import inline, inner
from flatgym.observations.observer import Partition
from flatgym.rail.network import LEFT, RIGHT, STOP


class Layers(NamedTuple):
    """Linear layers with a ReLU between each two."""

    widths: np.ndarray  # (layers + 1,)
    parameters: np.ndarray  # layer after layer: its biases, then its weights input by input
    activations: np.ndarray  # (layers + 1, widest) the inputs first and the outputs last
    active: np.ndarray  # (widest,) scratch space


class CompiledMlp(NamedTuple):
    columns: np.ndarray  # (1 or 2, inputs) of a row: the layers see it whole, or once for each side
    layers: Layers


def input_columns(size: int, partition: Partition | None) -> np.ndarray:
    if partition is None:
        return np.arange(size)[None]
    return np.stack([np.r_[partition.shared, side] for side in (partition.left, partition.right)])


def outputs_for(columns: np.ndarray) -> int:
    """Left, right, stop and the state's value; or one side's score and its shares of the last two."""
    return 4 if len(columns) == 1 else 3


def new_layers(weights: Mapping[str, np.ndarray], prefix: str, inputs: int, outputs: int | None = None) -> Layers:
    """From the weights of a `networks.Mlp`, whose names begin with `prefix`."""
    widths, parts = [inputs], []
    while (name := f"{prefix}.{len(widths) - 1}") + ".weight" in weights:
        matrix, biases = weights[f"{name}.weight"], weights.get(f"{name}.bias", np.zeros(()))
        if matrix.shape != (*biases.shape, widths[-1]):
            raise FlatgymError(f"its {name} has shape {matrix.shape}, but the observation gives {widths[-1]} inputs")
        widths.append(len(matrix))
        parts += [biases, matrix.T.ravel()]
    if not parts or outputs not in (None, widths[-1]):
        raise FlatgymError("its layers do not end in a score for each choice")
    activations, active = np.zeros((len(widths), max(widths)), np.float32), np.zeros(max(widths), np.int64)
    return Layers(np.array(widths), np.concatenate(parts, dtype=np.float32), activations, active)


def new_compiled_mlp(columns: np.ndarray, weights: Mapping[str, np.ndarray]) -> CompiledMlp:
    layers = new_layers(weights, "layers", columns.shape[1], outputs_for(columns))
    return CompiledMlp(columns.astype(np.int64), layers)


@inner
def score_by_mlp(mlp: CompiledMlp, row: np.ndarray, scores: np.ndarray) -> None:
    inputs, outputs = mlp.layers.activations[0], mlp.layers.activations[-1]
    scores[STOP] = 0
    for side in range(len(mlp.columns)):
        for index in range(mlp.columns.shape[1]):
            inputs[index] = row[mlp.columns[side, index]]
        run_layers(mlp.layers)
        if len(mlp.columns) == 1:
            scores[LEFT], scores[RIGHT], scores[STOP] = outputs[LEFT], outputs[RIGHT], outputs[STOP]
        else:
            scores[side] = outputs[0]
            scores[STOP] += outputs[1]


@inner
def run_layers(layers: Layers) -> None:
    """From `activations[0]` to `activations[-1]`."""
    widths, parameters, activations, active = layers
    start = 0
    for layer in range(len(widths) - 1):
        inputs, width = activations[layer], widths[layer + 1]
        count = 0
        for index in range(widths[layer]):  # the ReLU, which also saves most of the work
            active[count] = index
            count += inputs[index] > 0 if layer > 0 else inputs[index] != 0
        outputs = activations[layer + 1, :width]
        for unit in range(width):
            outputs[unit] = parameters[start:][unit]
        _add_products(outputs, inputs, active[:count], parameters[start + width :])
        start += width * (1 + widths[layer])


@inline
def _add_products(outputs: np.ndarray, inputs: np.ndarray, active: np.ndarray, weights: np.ndarray) -> None:
    """Four inputs at a time, which spares most loads and stores of the outputs."""
    width, whole = len(outputs), len(active) - len(active) % 4
    for at in range(0, whole, 4):
        a, b, c, d = active[at], active[at + 1], active[at + 2], active[at + 3]
        xa, xb, xc, xd = inputs[a], inputs[b], inputs[c], inputs[d]
        wa, wb, wc, wd = weights[a * width :], weights[b * width :], weights[c * width :], weights[d * width :]
        for unit in range(width):
            outputs[unit] = outputs[unit] + xa * wa[unit] + xb * wb[unit] + xc * wc[unit] + xd * wd[unit]
    for a in active[whole:]:
        xa, wa = inputs[a], weights[a * width :]
        for unit in range(width):
            outputs[unit] += xa * wa[unit]
