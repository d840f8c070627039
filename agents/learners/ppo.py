"""Masked PPO. One network serves all trains, and advantages follow each train's own decisions and rewards."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from flatgym.agents.learners.actors import Noise
from flatgym.agents.learners.learner import Learner
from flatgym.agents.learners.losses import PpoBatch, log_chances, ppo_losses
from flatgym.agents.learners.rollouts import Rollout
from flatgym.agents.learners.settings import Learning, scheduled
from flatgym.agents.learners.trajectories import OPEN

ROLLOUT_BYTES = 1 << 30
VALUE_WEIGHT, LARGEST_NORM = 0.5, 0.5
LARGEST_LAG = 2.0  # caps the weight of a choice that has become likelier since it was drawn
DOUBT = 4.0  # a choice whose chance is 1 - 1 / DOUBT or less is always learned from
SLICE = 2048  # rows valued at once; more would not fit the processor's cache


class PpoLearner(Learner):
    def __init__(self, environment: dict[str, Any], settings: Learning, steps: int = 0) -> None:
        super().__init__(environment, settings, steps)
        self.options = settings.ppo
        self.critic = self.network if self.options.shared else self.new_network()
        self.learned = nn.ModuleDict({"actor": self.network} | ({} if self.options.shared else {"critic": self.critic}))
        self.optimizer = torch.optim.Adam(self.learned.parameters(), eps=1e-5, fused=True)
        rollout = min(self.options.rollout, ROLLOUT_BYTES // (4 * self.config.observer.size))
        self.rollout_length = max(rollout // settings.envs, 2)
        # Beside a rollout, room for each train's last decision before it.
        self.make_memory(settings.envs * (self.rollout_length + self.config.source.bounds.trains))

    def noise(self, progress: float) -> Noise:
        return Noise(temperature=1.0)

    def learn(self, rollout: Rollout, progress: float) -> dict[str, float]:
        """A decision whose outcome is still open teaches nothing yet, and is kept for a later update."""
        options = self.options
        learning_rate = self.optimizer.param_groups[0]["lr"] = scheduled(options.learning_rate, progress)
        self.remember(rollout)
        batch, shares, metrics = self.credit()
        for _ in range(options.epochs):
            places = self.random.permutation(np.flatnonzero(self.random.random(len(shares)) < shares))
            for part in np.array_split(places, max(len(places) // options.batch_size, 1)):
                metrics |= self._update(part, batch, options.entropy * options.entropy_decay**progress)
        still_open = self.trajectories.keep_open()
        self.rows[: len(still_open)] = self.rows[still_open]
        if self.graphs is not None:
            self.graphs[: len(still_open)] = self.graphs[still_open]
        return {**{name: value.item() for name, value in metrics.items()}, "learning_rate": learning_rate}

    def credit(self) -> tuple[PpoBatch, np.ndarray, dict[str, Any]]:
        """What each remembered decision teaches, its chance to be in an epoch, and how well the values fit."""
        settings, options, decisions = (
            self.settings,
            self.options,
            self.trajectories.decisions[: len(self.trajectories)],
        )
        choices = self.tensor(decisions["choice"].astype(np.int64))
        with torch.no_grad():
            slices = np.array_split(np.arange(len(decisions)), -(-len(decisions) // SLICE))
            policy, values = map(torch.cat, zip(*map(self._evaluate, slices), strict=True))
        chosen, estimates = policy.gather(1, choices[:, None])[:, 0], values.cpu().numpy()
        advantages = self.trajectories.advantages(estimates, settings.reward_scale, settings.gamma, options.gae_lambda)
        returns, is_closed, chances = estimates + advantages, decisions["next"] != OPEN, chosen.exp().cpu().numpy()
        fit = 1 - advantages.var() / (returns.var() + 1e-8)

        if self.is_taught:
            lag = shares = np.ones_like(returns)
        else:
            closed = advantages[is_closed] if is_closed.any() else advantages
            advantages = (advantages - closed.mean()) / (closed.std() + 1e-8)
            lag = np.minimum(chances / decisions["chance"], LARGEST_LAG)
            shares = np.minimum(options.sure_share + DOUBT * (1 - chances), 1)
        batch = PpoBatch(choices, chosen, *map(self.tensor, (advantages, returns, lag / shares)))
        return batch, shares * is_closed, {"explained_variance": fit}

    def _update(self, places: np.ndarray, batch: PpoBatch, entropy_weight: float) -> dict[str, Tensor]:
        if len(places) < 2:  # a batch norm needs two
            return {}
        minibatch = PpoBatch(*(column.index_select(0, self.tensor(places)) for column in batch))
        with self.training():
            losses = ppo_losses(*self._evaluate(places), minibatch, self.options.clip_range)
        policy_loss = losses.cross_entropy if self.is_taught else losses.policy_loss
        loss = policy_loss + VALUE_WEIGHT * losses.value_loss - entropy_weight * losses.entropy
        self.descend(loss, LARGEST_NORM)
        metrics = {name: getattr(losses, name) for name in ("value_loss", "approx_kl", "clip_fraction")}
        return {"loss": loss, "exploration": losses.entropy, **metrics}

    def _evaluate(self, places: np.ndarray) -> tuple[Tensor, Tensor]:
        seen = self.recall(places)
        scores, values = self.network(*seen)
        return log_chances(scores, seen.masks), values if self.options.shared else self.critic(*seen)[1]
