"""DQN with a graph network. A remembered decision keeps the graph that it was made on."""

from typing import Any

import numpy as np
import torch

from flatgym.agents.learners.dqn import DqnLearner
from flatgym.agents.learners.graph_network import GraphNetwork
from flatgym.agents.learners.graph_policy import GraphActor
from flatgym.agents.learners.settings import Learning

RUN = 32  # an episode's decisions are drawn this many in a row, as neighbours share their graphs


class GnnLearner(DqnLearner):
    network: GraphNetwork
    row_type = torch.float  # half floats cannot count a large map's junctions

    def __init__(self, environment: dict[str, Any], settings: Learning, steps: int = 0) -> None:
        super().__init__(environment, settings, steps)
        self.actor = GraphActor(self.network, settings.gnn.period, settings.envs)
        self.graphs = np.empty(len(self.rows), object)

    def new_network(self) -> GraphNetwork:
        return GraphNetwork(self.batch.config.observer, self.settings.gnn, self.settings.network.hidden)  # type: ignore[arg-type]

    def refresh_actor(self) -> None:
        self.actor.refresh()

    def score_round(self, places: slice) -> np.ndarray:
        episodes = self.batch.episodes
        scores = self.actor.scores([episodes[episode].writer for episode in range(len(episodes))], self.batch.rows)
        self.graphs[places] = self.actor.graphs
        return scores

    def recall(self, places: np.ndarray) -> tuple[Any, ...]:
        return self.rows.numpy()[places], self.graphs[places]

    def draw(self, count: int) -> np.ndarray:
        firsts = super().draw(max(count // RUN, 1))
        return (firsts[:, None] + self.settings.envs * np.arange(RUN)).ravel() % len(self.trajectories)
