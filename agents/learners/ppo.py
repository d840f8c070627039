"""sb3-contrib's MaskablePPO on our VecEnv.

Consecutive steps of the VecEnv belong to different trains. So we fill the rollout buffer ourselves, with advantages
that follow each train's own decisions and rewards, and leave the updates to MaskablePPO.
"""

from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.logger import Logger
from torch import Tensor, nn

from flatgym.agents.learners.compiled_mlp import score_rows
from flatgym.agents.learners.learner import Learner
from flatgym.agents.learners.networks import Dense, compiled_mlp_of, dense_for
from flatgym.agents.learners.settings import Learning, scheduled
from flatgym.agents.learners.trajectories import TrainTrajectories
from flatgym.agents.learners.values import boltzmann
from flatgym.wrappers.sb3 import DispatchVecEnv

ROLLOUT_BYTES = 1 << 30
_LOGGED = ("loss", "value_loss", "entropy_loss", "approx_kl", "clip_fraction", "explained_variance")


class _ActorCritic(nn.Module):
    """Two dense networks, as SB3 expects an MLP extractor."""

    latent_dim_pi, latent_dim_vf = 3, 1

    def __init__(self, actor: Dense, critic: Dense) -> None:
        super().__init__()
        self.actor, self.critic = actor, critic

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(rows), self.forward_critic(rows)

    def forward_actor(self, rows: Tensor) -> Tensor:
        return self.actor(rows)[0]

    def forward_critic(self, rows: Tensor) -> Tensor:
        return self.critic(rows)[1][:, None]


class _Policy(MaskableActorCriticPolicy):
    def __init__(self, *arguments: Any, networks: _ActorCritic, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.mlp_extractor, self.action_net, self.value_net = networks, nn.Identity(), nn.Identity()  # type: ignore[assignment]
        self.optimizer = torch.optim.Adam(self.parameters(), eps=1e-5)


class PpoLearner(Learner):
    network: Dense

    def __init__(self, environment: dict[str, Any], settings: Learning, steps: int = 0) -> None:
        super().__init__(settings, steps)
        self.env = DispatchVecEnv(settings.envs, **environment, plain_box=True)
        self.batch, options = self.env.batch, settings.ppo
        observer = self.batch.config.observer
        self.network = dense_for(observer, settings.network)
        self.learned = _ActorCritic(self.network, dense_for(observer, settings.network))
        rounds = max(min(options.rollout, ROLLOUT_BYTES // (4 * observer.size)) // settings.envs, 2)
        batches = max(rounds * settings.envs // options.batch_size, 1)
        self.model = MaskablePPO(
            _Policy,
            self.env,
            n_steps=max(rounds // batches, 1) * batches,  # so that no batch is left short
            batch_size=max(rounds // batches, 1) * settings.envs,
            n_epochs=options.epochs,
            clip_range=options.clip_range,
            ent_coef=options.entropy,
            policy_kwargs={"networks": self.learned, "net_arch": []},
            seed=int(self.random.integers(2**31)),
            device=settings.device,
        )
        self.model.set_logger(Logger(folder=None, output_formats=[]))
        self.optimizer = self.model.policy.optimizer
        self._rows = self.env.reset()

    def advance(self, progress: float) -> dict[str, float]:
        model, is_taught = self.model, self.is_taught
        learning_rate = scheduled(self.settings.ppo.learning_rate, progress)
        model.lr_schedule = lambda _: learning_rate
        self._collect(is_taught)
        with self.timing("learning"):
            self._credit(is_taught)
            model.train()
        metrics = {name: float(model.logger.name_to_value[f"train/{name}"]) for name in _LOGGED}
        metrics["exploration"] = -metrics.pop("entropy_loss")
        return {**metrics, "learning_rate": learning_rate}

    def _collect(self, is_taught: bool) -> None:
        buffer, mlp, batch = self.model.rollout_buffer, compiled_mlp_of(self.network), self.batch
        buffer.reset()
        self.trajectories = TrainTrajectories(
            buffer.buffer_size * buffer.n_envs, buffer.n_envs, batch.config.source.bounds.trains
        )
        for step in range(buffer.buffer_size):
            with self.timing("inference"):
                self.trajectories.add(batch.turns)
                masks, episodes = self.env.action_masks(), dict(batch.episodes)
                if is_taught:
                    choices = self.teacher.choices(batch)
                else:
                    choices = boltzmann(score_rows(mlp, self._rows), masks, 1.0, self.random)
                buffer.observations[step], buffer.action_masks[step] = self._rows, masks
                buffer.actions[step, :, 0] = choices
            with self.timing("environment"):
                self._rows, _, over, _ = self.env.step(choices)
                self.steps += len(choices)
                for episode in np.flatnonzero(over).tolist():
                    self.finish(episode, episodes[episode])
        buffer.full = True
        self.close_arrived()

    def _credit(self, is_taught: bool) -> None:
        """Fill in the rest of the buffer."""
        buffer, policy, settings = self.model.rollout_buffer, self.model.policy, self.settings
        for first in range(0, buffer.buffer_size, 512):
            part = slice(first, first + 512)
            rows, choices, masks = (
                torch.as_tensor(array[part], device=policy.device).flatten(0, 1)
                for array in (buffer.observations, buffer.actions, buffer.action_masks)
            )
            with torch.no_grad():
                values, log_probs, _ = policy.evaluate_actions(rows, choices[:, 0].long(), masks)
            buffer.values[part] = values.cpu().view(-1, buffer.n_envs).numpy()
            buffer.log_probs[part] = log_probs.cpu().view(-1, buffer.n_envs).numpy()
        self.trajectories.decisions["reward"] *= settings.reward_scale
        advantages = self.trajectories.advantages(buffer.values.ravel(), settings.gamma, settings.ppo.gae_lambda)
        buffer.advantages = advantages.reshape(buffer.values.shape)
        buffer.returns = buffer.values + buffer.advantages
        # With an advantage of 1 for each of the teacher's choices, PPO's update is imitation.
        self.model.normalize_advantage = not is_taught
        if is_taught:
            buffer.advantages[:] = 1
