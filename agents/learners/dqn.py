"""Masked deep Q-learning. One network serves all trains, and a transition runs from a train's decision to its next."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flatgym.agents.learners.compiled_mlp import score_rows
from flatgym.agents.learners.learner import Learner
from flatgym.agents.learners.networks import compiled_mlp_of, dense_for
from flatgym.agents.learners.replay import REPLAYS
from flatgym.agents.learners.settings import Learning, scheduled
from flatgym.agents.learners.trajectories import OPEN, TrainTrajectories
from flatgym.agents.learners.values import EXPLORATIONS, dueling_values, greedy, imitation_loss, state_values
from flatgym.core.errors import FlatgymError
from flatgym.core.jit import NONE
from flatgym.episode.batch import EpisodeBatch
from flatgym.episode.episode import EnvConfig

STRETCH = 4096  # decisions between two rounds of learning
REPLAY_BYTES = 1 << 30
IMITATION_MARGIN = 0.1


class DqnLearner(Learner):
    row_type = torch.half  # of remembered observations

    def __init__(self, environment: dict[str, Any], settings: Learning, steps: int = 0) -> None:
        """`environment` holds the arguments of `flatgym.vector_env`."""
        super().__init__(settings, steps)
        config = EnvConfig(**environment)
        self.batch = EpisodeBatch(config, settings.envs)
        self.options = settings.dqn
        self.network = self.new_network().to(settings.device)
        self.target = copy.deepcopy(self.network).requires_grad_(False)
        self.learned = torch.nn.ModuleDict({"network": self.network, "target": self.target})
        self.optimizer = torch.optim.Adam(self.network.parameters(), fused=True)
        capacity = min(self.options.replay_size, REPLAY_BYTES // (self.row_type.itemsize * config.observer.size))
        self.trajectories = TrainTrajectories(capacity, settings.envs, config.source.bounds.trains)
        self.rows = torch.empty((len(self.trajectories.decisions), config.observer.size), dtype=self.row_type)
        self.replay = REPLAYS[self.options.replay](len(self.rows))
        self._updates, self._updates_due = 0, 0.0

    def new_network(self) -> torch.nn.Module:
        return dense_for(self.batch.config.observer, self.settings.network)

    def advance(self, progress: float) -> dict[str, float]:
        options = self.options
        noise = scheduled(options.epsilon if options.exploration == "epsilon" else options.temperature, progress)
        learning_rate = self.optimizer.param_groups[0]["lr"] = scheduled(options.learning_rate, progress)
        before = self.steps
        self.refresh_actor()
        while self.steps < before + STRETCH:
            self._play_round(noise)
        metrics = {"exploration": noise, "learning_rate": learning_rate}
        with self.timing("learning"):
            self.close_arrived()
            if self.trajectories.count >= min(options.learning_starts, len(self.rows)):
                self._updates_due += (self.steps - before) * options.replay_ratio / options.batch_size
            while self._updates_due >= 1:
                self._updates_due -= 1
                metrics |= self._update(progress)
        return metrics

    def refresh_actor(self) -> None:
        self._mlp = compiled_mlp_of(self.network)  # type: ignore[arg-type]

    def score_round(self, places: slice) -> np.ndarray:
        """Scores for the batch's questions, which are remembered at `places`."""
        return score_rows(self._mlp, self.batch.rows)

    def recall(self, places: np.ndarray) -> tuple[Any, ...]:
        """The network's arguments for remembered decisions."""
        return (self.rows.index_select(0, torch.from_numpy(places)).to(self.settings.device, torch.float),)

    def draw(self, count: int) -> np.ndarray:
        return self.replay.sample(len(self.trajectories), count, self.random)

    def _play_round(self, noise: float) -> None:
        batch = self.batch
        with self.timing("environment"):
            self._restart_finished()
        with self.timing("inference"):
            places, masks = self.trajectories.add(batch.turns), batch.turns["mask"]
            self.rows[places] = torch.from_numpy(batch.rows)
            self.replay.admit(places)
            scores = self.score_round(places)
            if self.is_taught:
                choices = own = self.teacher.choices(batch)
            else:
                own = greedy(scores, masks)
                choices = EXPLORATIONS[self.options.exploration](scores, masks, noise, self.random)
        with self.timing("environment"):
            batch.step(choices)
        made, carried_out = self.trajectories.decisions[places], batch.turns["choice"]
        made["choice"], made["explored"] = carried_out, carried_out != own
        self.steps += len(choices)

    def _restart_finished(self) -> None:
        for _ in range(100):
            over = np.flatnonzero(self.batch.turns["train"] == NONE).tolist()
            if not over:
                return
            for episode in over:
                if episode in self.batch.episodes:
                    self.finish(episode, self.batch.episodes[episode])
            self.batch.restart(over, self.random.integers(2**62, size=len(over)).tolist())
        raise FlatgymError("no train ever has a decision to make in this scenario")

    def targets(self, places: np.ndarray) -> Tensor:
        """The n-step return, and then the value of the decision at which it ends."""
        options, settings = self.options, self.settings
        rewards, discounts, ends = self.trajectories.returns(places, options.n_step, settings.gamma)
        seen, masks = self.recall(ends), self._tensor(self.trajectories.decisions["mask"][ends] > 0)
        with torch.no_grad():
            target_values = self._values(self.target, seen, masks)
            online_values = self._values(self.network, seen, masks) if options.double else target_values
        temperature = options.bellman_temperature if options.bellman == "softmax" else None
        onward = state_values(online_values, target_values, masks, temperature)
        return self._tensor(settings.reward_scale * rewards) + self._tensor(discounts) * onward

    def _update(self, progress: float) -> dict[str, float]:
        places = self.draw(self.options.batch_size)
        places = places[self.trajectories.decisions["next"][places] != OPEN]
        if len(places) == 0:
            return {}
        decisions = self.trajectories.decisions[places]
        masks, choices = self._tensor(decisions["mask"] > 0), self._tensor(decisions["choice"].astype(np.int64))
        values = self._values(self.network, self.recall(places), masks)
        chosen = values.gather(1, choices[:, None])[:, 0]
        trails_by = (values.masked_fill(~masks, -torch.inf).amax(1) - chosen).detach()
        errors = self.targets(places) - self.options.gap * trails_by - chosen
        losses = errors.square() * self._tensor(self.replay.weights(places, beta=0.4 + 0.6 * progress))
        if self.is_taught:
            losses = losses + imitation_loss(values, masks, choices, IMITATION_MARGIN)
        loss = losses.mean()

        self.optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0, foreach=True)
        self.optimizer.step()
        self.replay.update(places, errors.detach().cpu().numpy())
        self._updates += 1
        if self._updates % self.options.target_period == 0:
            self.target.load_state_dict(self.network.state_dict())
        return {"loss": loss.item(), "value": chosen.detach().mean().item()}

    def _values(self, network: torch.nn.Module, seen: tuple[Any, ...], masks: Tensor) -> Tensor:
        scores, values = network(*seen)
        return dueling_values(scores, values, masks) if self.options.dueling else scores

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.settings.device)
