"""Acting with a torch network, on one observed row from each of some episodes."""

from collections.abc import Sequence

import numpy as np
import torch

from flatgym.agents.learners.actors import score_rows
from flatgym.agents.learners.compiled_mlp import new_compiled_mlp
from flatgym.agents.learners.graph_network import GraphNetwork
from flatgym.agents.learners.networks import arrays_of
from flatgym.episode.observing import ObservationWriter
from flatgym.observations.graph import Snapshot


class TorchActor:
    """If the observation has the whole graph, all trains that decide within `period` steps see one snapshot of it."""

    def __init__(self, network: torch.nn.Module, period: int, episodes: int) -> None:
        self.network, self.period = network, period
        self.graphs = np.empty(episodes, object)  # each episode's present Snapshot
        self._moments: list[tuple[ObservationWriter, int] | None] = [None] * episodes

    def refresh(self) -> None:
        """Call it when the weights have changed."""

    def scores(self, writers: Sequence[ObservationWriter], rows: np.ndarray, masks: np.ndarray) -> np.ndarray:
        self._renew_snapshots(writers)
        device = next(self.network.parameters()).device
        with torch.inference_mode():
            inputs = torch.from_numpy(rows).to(device), torch.from_numpy(masks > 0).to(device), self.graphs
            return self.network(*inputs)[0].cpu().numpy()

    def _renew_snapshots(self, writers: Sequence[ObservationWriter]) -> list[int]:
        """Returns the episodes that got a new one."""
        if not writers[0].observer.reads_views:
            return []
        moments = [(writer, int(writer.view.made_at[0]) // self.period) for writer in writers]
        stale = [episode for episode, moment in enumerate(moments) if moment != self._moments[episode]]
        for episode in stale:
            self._moments[episode], self.graphs[episode] = moments[episode], Snapshot.of(writers[episode].view)
        return stale


class GraphActor(TorchActor):
    """Passes messages once for each snapshot, and not once for each decision."""

    network: GraphNetwork

    def __init__(self, network: GraphNetwork, period: int, episodes: int) -> None:
        super().__init__(network, period, episodes)
        self._embeddings = np.zeros((episodes, 1, network.encoder.out_features), np.float32)
        self.refresh()

    def refresh(self) -> None:
        self._head = new_compiled_mlp(self.network.head.columns.cpu().numpy(), arrays_of(self.network.head))

    def scores(self, writers: Sequence[ObservationWriter], rows: np.ndarray, masks: np.ndarray) -> np.ndarray:
        if stale := self._renew_snapshots(writers):
            self._embed(stale)
        episodes, room, width = self._embeddings.shape
        firsts = 1 + room * np.arange(episodes)
        return score_rows(self._head, self.network.head_rows(rows, self._embeddings.reshape(-1, width), firsts))

    def _embed(self, episodes: list[int]) -> None:
        with torch.inference_mode():
            embeddings, firsts = self.network.embed(list(self.graphs[episodes]))
        for episode, own in zip(episodes, np.split(embeddings.cpu().numpy(), firsts)[1:], strict=True):
            if (lacking := 1 + len(own) - self._embeddings.shape[1]) > 0:
                self._embeddings = np.pad(self._embeddings, ((0, 0), (0, lacking), (0, 0)))
            self._embeddings[episode, 1 : 1 + len(own)] = own


def new_actor(network: torch.nn.Module, period: int, episodes: int) -> TorchActor:
    if type(network) is GraphNetwork:
        return GraphActor(network, period, episodes)
    return TorchActor(network, period, episodes)
