"""A user's own torch module, under our heads."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from flatgym.agents.learners.networks import Mlp
from flatgym.core.errors import FlatgymError
from flatgym.core.imports import import_named
from flatgym.observations.graph import Snapshot
from flatgym.observations.observer import Observer

MOST_FEATURES = 2**16


class EncoderNetwork(nn.Module):
    """The encoder maps a dict of tensors, as an environment gives them, to one vector for each observation.

    Hidden layers of ours follow, and then the scores of left, right and stop, and the state's value.
    """

    def __init__(self, observer: Observer, name: str, hidden: Sequence[int]) -> None:
        super().__init__()
        self.observer, self.name = observer, name
        make = import_named(name, "network.encoder")
        space = spaces.Dict({**observer.spaces(), "action_mask": spaces.Box(0, 1, (3,), np.int8)})
        with self._blamed():
            self.encoder = make(space)
        if not isinstance(self.encoder, nn.Module):
            raise FlatgymError(f"encoder {name} must be a torch.nn.Module, not {type(self.encoder).__name__}")
        blank = {key: torch.from_numpy(np.zeros((2, *(part.shape or ())), part.dtype)) for key, part in space.items()}
        self.eval()
        with torch.no_grad():  # the first call also sizes any lazy layers
            features = self._encode(blank | {"action_mask": torch.ones(2, 3)})
        self.heads = Mlp(features.shape[1], *hidden, 4, last_scale=0.1)

    def forward(self, rows: Tensor, masks: Tensor, graphs: Sequence[Snapshot] = ()) -> tuple[Tensor, Tensor]:
        """Scores (rows, 3) and values (rows,)."""
        parts = self.observer.unpack(rows.cpu().numpy(), graphs)
        observations = {key: torch.tensor(part, device=rows.device) for key, part in parts.items()}
        outputs = self.heads(self._encode(observations | {"action_mask": masks.float()}))
        return outputs[:, :3], outputs[:, 3]

    def _encode(self, observations: dict[str, Tensor]) -> Tensor:
        with self._blamed():
            features = self.encoder(observations)
        count = len(observations["action_mask"])
        is_batch = isinstance(features, Tensor) and features.ndim == 2 and len(features) == count
        if not is_batch or not 0 < features.shape[1] <= MOST_FEATURES:
            found = f"shape {tuple(features.shape)}" if isinstance(features, Tensor) else type(features).__name__
            raise FlatgymError(
                f"encoder {self.name} must return a tensor of shape ({count}, features) for {count} observations, "
                f"with 1 to {MOST_FEATURES:,} features, not {found}"
            )
        return features.float()

    @contextlib.contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise FlatgymError(f"encoder {self.name} raised {type(error).__name__}: {error}") from error
