"""The networks of `side_networks.py` as compiled code. Their classes explain the steps."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from flatgym.agents.learners.compiled_mlp import Layers, input_columns, new_layers, run_layers
from flatgym.core.errors import FlatgymError
from flatgym.core.jit import by_type, inline, inner
from flatgym.observations.conflict_features import CONFLICT_FEATURES
from flatgym.observations.conflicts import Conflicts
from flatgym.observations.facts import TRAIN_FACTS
from flatgym.observations.subgraph import TRACK_FEATURES, Subgraph
from flatgym.rail.network import STOP

HEAD_WIDTH = 8  # features for each head of attention
LARGEST_LOGIT = 20.0


class CompiledAttention(NamedTuple):
    slots: int
    conflict: Layers
    query: Layers
    sums: np.ndarray  # (heads,) scratch space


class CompiledMessages(NamedTuple):
    branch: Layers
    section: Layers
    embeddings: np.ndarray  # (sections + 1, width) scratch space; the last stays 0


class CompiledSides(NamedTuple):
    context: np.ndarray  # (2, features) the columns of a row that describe the train and each side
    first_item: np.ndarray  # (2,) the column at which each side's conflicts or nodes begin
    gatherer: CompiledAttention | CompiledMessages
    side: Layers
    score: Layers
    joint: Layers


def split_columns(observer: Conflicts | Subgraph) -> tuple[np.ndarray, np.ndarray]:
    """For each side, the columns of its context, and the first column of its conflicts or nodes."""
    columns = input_columns(observer.size, observer.partition)
    if isinstance(observer, Conflicts):
        split = columns.shape[1] - observer.slots * CONFLICT_FEATURES
    else:
        split = columns.shape[1] - 2 * observer.sections * TRACK_FEATURES
    return np.ascontiguousarray(columns[:, :split]), np.ascontiguousarray(columns[:, split])


def new_compiled_sides(observer: Conflicts | Subgraph, weights: Mapping[str, np.ndarray]) -> CompiledSides:
    context, first_item = split_columns(observer)
    gatherer: CompiledAttention | CompiledMessages
    if isinstance(observer, Conflicts):
        query = new_layers(weights, "query", context.shape[1])
        gathered = int(query.widths[-1])
        if gathered % HEAD_WIDTH:
            raise FlatgymError(f"its attention is not a multiple of {HEAD_WIDTH} wide")
        conflict = new_layers(weights, "conflict", CONFLICT_FEATURES, gathered)
        gatherer = CompiledAttention(observer.slots, conflict, query, np.zeros(gathered // HEAD_WIDTH, np.float32))
    else:
        width = len(weights["branch.0.weight"])
        branch = new_layers(weights, "branch", TRACK_FEATURES + width, width)
        section, gathered = new_layers(weights, "section", TRACK_FEATURES + 2 * width, width), 2 * width
        gatherer = CompiledMessages(branch, section, np.zeros((observer.sections + 1, width), np.float32))
    side = new_layers(weights, "side", context.shape[1] + gathered)
    score, joint = new_layers(weights, "score", side.widths[-1], 1), new_layers(weights, "joint", side.widths[-1], 2)
    return CompiledSides(context, first_item, gatherer, side, score, joint)


@inner
def score_by_sides(network: CompiledSides, row: np.ndarray, scores: np.ndarray) -> None:
    width, both, inputs = network.side.widths[-1], network.joint.activations[0], network.side.activations[0]
    split = network.context.shape[1]
    both[:width] = 0
    for side in range(2):
        scores[side] = 0
        if row[network.context[side, TRAIN_FACTS]] > 0:  # the side is allowed
            for index in range(split):
                inputs[index] = row[network.context[side, index]]
            inputs[split:] = 0
            _gather(network.gatherer, inputs[:split], row[network.first_item[side] :], inputs[split:])
            run_layers(network.side)
            for unit in range(width):
                feature = network.score.activations[0, unit] = max(network.side.activations[-1, unit], 0)
                both[unit] = max(both[unit], feature)
            run_layers(network.score)
            scores[side] = network.score.activations[-1, 0]
    run_layers(network.joint)
    scores[STOP] = network.joint.activations[-1, 0]


@inline
def _attend(network: CompiledAttention, context: np.ndarray, conflicts: np.ndarray, gathered: np.ndarray) -> None:
    _copy(context, network.query.activations[0])
    run_layers(network.query)
    query, embedding, sums = network.query.activations[-1], network.conflict.activations[-1], network.sums
    sums[:] = 1
    for slot in range(network.slots):
        conflict = conflicts[slot * CONFLICT_FEATURES : (slot + 1) * CONFLICT_FEATURES]
        if conflict[0] > 0:  # the slot is filled
            _copy(conflict, network.conflict.activations[0])
            run_layers(network.conflict)
            for head in range(len(sums)):
                logit = np.float32(0)
                for unit in range(head * HEAD_WIDTH, (head + 1) * HEAD_WIDTH):
                    logit += query[unit] * embedding[unit]
                weight = np.float32(math.exp(min(logit, LARGEST_LOGIT)))  # type: ignore[arg-type]
                sums[head] += weight
                for unit in range(head * HEAD_WIDTH, (head + 1) * HEAD_WIDTH):
                    gathered[unit] += weight * embedding[unit]
    for unit in range(len(sums) * HEAD_WIDTH):
        gathered[unit] /= sums[unit // HEAD_WIDTH]


@inline
def _pass_messages(network: CompiledMessages, context: np.ndarray, nodes: np.ndarray, gathered: np.ndarray) -> None:
    embeddings, inputs = network.embeddings, network.section.activations[0]
    sections, width = len(embeddings) - 1, embeddings.shape[1]
    for number in range(sections - 1, -1, -1):
        section = nodes[2 * number * TRACK_FEATURES :][:TRACK_FEATURES]
        branch = nodes[(2 * number + 1) * TRACK_FEATURES :][:TRACK_FEATURES]
        embeddings[number] = inputs[:] = 0
        if branch[0] > 0:  # it is present
            rejoined = round(branch[1] * sections) if branch[1] > 0 else sections
            _copy(branch, network.branch.activations[0])
            _copy(embeddings[rejoined], network.branch.activations[0, TRACK_FEATURES:])
            run_layers(network.branch)
            for unit in range(width):
                inputs[TRACK_FEATURES + width + unit] = max(network.branch.activations[-1, unit], 0)
        if section[0] > 0:
            _copy(section, inputs)
            _copy(embeddings[number + 1], inputs[TRACK_FEATURES:])
            run_layers(network.section)
            for unit in range(width):
                embeddings[number, unit] = max(network.section.activations[-1, unit], 0)
                gathered[width + unit] = max(gathered[width + unit], embeddings[number, unit])
    _copy(embeddings[0], gathered)


_gather = by_type({CompiledAttention: _attend, CompiledMessages: _pass_messages})


@inline
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Assigning a slice would allocate."""
    for index in range(len(source)):
        target[index] = source[index]
