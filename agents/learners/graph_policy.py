"""Acting with a graph network."""

import numpy as np
import torch

from flatgym.agents.learners.compiled_mlp import score_rows
from flatgym.agents.learners.graph_network import GraphNetwork, Snapshot
from flatgym.agents.learners.networks import compiled_mlp_of
from flatgym.agents.learners.values import greedy
from flatgym.agents.policy import Policy
from flatgym.core.jit import NONE
from flatgym.engines.world import World
from flatgym.episode.dispatcher import Dispatcher
from flatgym.episode.observing import ObservationWriter


class GraphActor:
    """Passes messages once for all the trains of an episode that decide within `period` steps."""

    def __init__(self, network: GraphNetwork, period: int, episodes: int) -> None:
        self.network, self.period = network, period
        self.graphs = np.empty(episodes, object)  # the Snapshot that each episode's embeddings come from
        self._moments: list[tuple[ObservationWriter, int] | None] = [None] * episodes
        self._embeddings = np.zeros((episodes, 1, network.encoder.out_features), np.float32)
        self.refresh()

    def refresh(self) -> None:
        """Take up the head's present weights."""
        self._mlp = compiled_mlp_of(self.network.head)

    def scores(self, writers: list[ObservationWriter], rows: np.ndarray) -> np.ndarray:
        """For one observed row from each episode."""
        moments = [(writer, int(writer.view.made_at[0]) // self.period) for writer in writers]
        if stale := [episode for episode, moment in enumerate(moments) if moment != self._moments[episode]]:
            for episode in stale:
                self._moments[episode], self.graphs[episode] = moments[episode], Snapshot.of(writers[episode].view)
            self._embed(stale)
        episodes, room, width = self._embeddings.shape
        firsts = 1 + room * np.arange(episodes)
        return score_rows(self._mlp, self.network.head_rows(rows, self._embeddings.reshape(-1, width), firsts))

    def _embed(self, episodes: list[int]) -> None:
        with torch.inference_mode():
            embeddings, firsts = self.network.embed(list(self.graphs[episodes]))
        for episode, own in zip(episodes, np.split(embeddings.cpu().numpy(), firsts)[1:], strict=True):
            if (lacking := 1 + len(own) - self._embeddings.shape[1]) > 0:
                self._embeddings = np.pad(self._embeddings, ((0, 0), (0, lacking), (0, 0)))
            self._embeddings[episode, 1 : 1 + len(own)] = own


class GraphPolicy(Policy):
    """Takes the best-scored choice that its mask allows."""

    def __init__(self, mask: str, network: GraphNetwork, period: int) -> None:
        self.mask, self.network, self.period = mask, network, period

    def start(self, world: World) -> None:
        self.dispatcher = Dispatcher(world, self.mask)
        self._writer = ObservationWriter(self.network.observer, self.dispatcher)
        self._actor = GraphActor(self.network, self.period, episodes=1)

    def act(self) -> np.ndarray:
        dispatcher = self.dispatcher
        dispatcher.open_round()
        train = dispatcher.next_decision()
        while train != NONE:
            scores = self._actor.scores([self._writer], self._writer.observe_asked(train))
            train = dispatcher.commit(train, greedy(scores, dispatcher.dispatch.statuses["mask"][train])[0])
        return dispatcher.drive()
