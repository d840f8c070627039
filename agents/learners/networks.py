"""The dense network, and the layers that the other networks are made of."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from flatgym.agents.learners.compiled_mlp import outputs_for
from flatgym.core.errors import FlatgymError


class Mlp(nn.ModuleList):
    """Linear layers of these widths, with a ReLU between each two. A small `last_scale` starts the outputs near 0."""

    def __init__(self, *widths: int, last_scale: float = 1.0) -> None:
        super().__init__(nn.Linear(inputs, outputs) for inputs, outputs in pairwise(widths))
        for parameter in self[-1].parameters():
            parameter.data *= last_scale

    def forward(self, features: Tensor) -> Tensor:
        *hidden, last = self
        for layer in hidden:
            features = layer(features).relu_()
        return last(features)


class Dense(nn.Module):
    """Scores left, right and stop, and values the state. With no hidden layers it is Kopacz's linear Q-network.

    Given two sets of columns it is partitioned (Wälter 6.8.10): the same layers score each side, so a mirrored state
    gets the mirrored choice. Stop's score and the value are then the sums of what the two sides say.
    """

    columns: Tensor

    def __init__(self, columns: np.ndarray, hidden: Sequence[int]) -> None:
        super().__init__()
        self.register_buffer("columns", torch.as_tensor(columns), persistent=False)
        self.layers = Mlp(columns.shape[1], *hidden, outputs_for(columns), last_scale=0.1)

    def forward(self, rows: Tensor, *unused: object) -> tuple[Tensor, Tensor]:
        """Scores (rows, 3) and values (rows,)."""
        outputs = self.layers(rows.index_select(1, self.columns.view(-1)).view(-1, self.columns.shape[1]))
        if len(self.columns) == 2:
            by_side = outputs.view(len(rows), 2, -1)
            outputs = torch.cat([by_side[:, :, 0], by_side[:, :, 1:].sum(1)], dim=1)
        return outputs[:, :3], outputs[:, 3]


def load_arrays(module: nn.Module, arrays: Mapping[str, np.ndarray]) -> None:
    try:
        module.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})
    except RuntimeError:
        raise FlatgymError("its weights do not fit the network and the observation that its settings name") from None


def arrays_of(module: nn.Module) -> dict[str, np.ndarray]:
    return {name: tensor.cpu().numpy().copy() for name, tensor in module.state_dict().items()}
