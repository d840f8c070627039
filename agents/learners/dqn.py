"""Masked deep Q-learning. One network serves all trains, and a transition runs from a train's decision to its next."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flatgym.agents.learners.actors import Noise
from flatgym.agents.learners.learner import Learner, NetworkInputs
from flatgym.agents.learners.losses import dueling_values, imitation_loss, state_values, td_errors
from flatgym.agents.learners.replay import REPLAYS
from flatgym.agents.learners.rollouts import Rollout
from flatgym.agents.learners.settings import Learning, scheduled
from flatgym.agents.learners.trajectories import OPEN

ROLLOUT = 4096  # decisions between two rounds of learning
REPLAY_BYTES = 1 << 30
IMITATION_MARGIN = 0.1
LARGEST_NORM = 1.0
GRAPH_RUN = 32  # with the whole graph, decisions are drawn this many in a row, as neighbours share their snapshots


class DqnLearner(Learner):
    def __init__(self, environment: dict[str, Any], settings: Learning, steps: int = 0) -> None:
        super().__init__(environment, settings, steps)
        self.options, observer = settings.dqn, self.config.observer
        self.target = copy.deepcopy(self.network).requires_grad_(False)
        self.learned = torch.nn.ModuleDict({"network": self.network, "target": self.target})
        self.optimizer = torch.optim.Adam(self.network.parameters(), fused=True)
        self.rollout_length = -(-ROLLOUT // settings.envs)
        # Half floats serve features from -1 to 1, but cannot count a large map's junctions or hold a user's values.
        row_type = torch.half if observer.is_builtin and not observer.reads_views else torch.float
        capacity = min(self.options.replay_size, REPLAY_BYTES // (row_type.itemsize * observer.size))
        self.make_memory(max(capacity, 2 * settings.envs * self.rollout_length), row_type)
        self.replay = REPLAYS[self.options.replay](len(self.rows))
        self._run = GRAPH_RUN if observer.reads_views else 1
        self._updates, self._updates_due = 0, 0.0

    def noise(self, progress: float) -> Noise:
        if self.options.exploration == "epsilon":
            return Noise(epsilon=scheduled(self.options.epsilon, progress))
        return Noise(temperature=scheduled(self.options.temperature, progress))

    def learn(self, rollout: Rollout, progress: float) -> dict[str, float]:
        options = self.options
        learning_rate = self.optimizer.param_groups[0]["lr"] = scheduled(options.learning_rate, progress)
        metrics = {"exploration": max(self.noise(progress)), "learning_rate": learning_rate}
        self.replay.admit(self.remember(rollout))
        if self.trajectories.count >= min(options.learning_starts, len(self.rows)):
            self._updates_due += rollout.decisions.size * options.replay_ratio / options.batch_size
        while self._updates_due >= 1:
            self._updates_due -= 1
            metrics |= self._update(*self.draw(beta=0.4 + 0.6 * progress))
        return metrics

    def draw(self, beta: float) -> tuple[np.ndarray, np.ndarray]:
        """A batch of closed decisions, and their importance weights.

        A run of decisions is drawn by the priority of its first, so that one's weight serves them all.
        """
        firsts = self.replay.sample(len(self.trajectories), max(self.options.batch_size // self._run, 1), self.random)
        places = (firsts[:, None] + np.arange(self._run)).ravel() % len(self.trajectories)
        is_closed = self.trajectories.decisions["next"][places] != OPEN
        return places[is_closed], self.replay.weights(firsts, beta).repeat(self._run)[is_closed]

    def targets(self, places: np.ndarray) -> Tensor:
        """The n-step return, and then the value of the decision at which it ends."""
        options, settings = self.options, self.settings
        rewards, discounts, ends = self.trajectories.returns(places, options.n_step, settings.gamma)
        seen = self.recall(ends)
        with torch.inference_mode():
            target_values = self._values(self.target, seen)
            online_values = self._values(self.network, seen) if options.double else target_values
            temperature = options.bellman_temperature if options.bellman == "softmax" else None
            onward = state_values(online_values, target_values, seen.masks, temperature)
        return self.tensor(settings.reward_scale * rewards) + self.tensor(discounts) * onward

    def loss(self, places: np.ndarray, weights: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """The weighted mean of the squared errors, then each error, and each choice's value."""
        choices = self.tensor(self.trajectories.decisions["choice"][places].astype(np.int64))
        targets, seen = self.targets(places), self.recall(places)
        with self.training():
            values = self._values(self.network, seen)
        errors = td_errors(values, seen.masks, choices, targets, self.options.gap)
        losses = errors.square() * self.tensor(weights)
        if self.is_taught:
            losses = losses + imitation_loss(values, seen.masks, choices, IMITATION_MARGIN)
        return losses.mean(), errors.detach(), values.detach().gather(1, choices[:, None])

    def _update(self, places: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        if len(places) < 2:  # a batch norm needs two
            return {}
        loss, errors, chosen = self.loss(places, weights)
        self.descend(loss, LARGEST_NORM)
        self.replay.update(places, errors.cpu().numpy())
        self._updates += 1
        if self._updates % self.options.target_period == 0:
            self.target.load_state_dict(self.network.state_dict())
        return {"loss": loss.item(), "value": chosen.mean().item()}

    def _values(self, network: torch.nn.Module, seen: NetworkInputs) -> Tensor:
        scores, values = network(*seen)
        return dueling_values(scores, values, seen.masks) if self.options.dueling else scores
