"""Returns and the score, in an episode's last infos."""

from collections.abc import Mapping
from typing import Any

from pettingzoo import ParallelEnv

from flatgym.engines.metrics import statistics
from flatgym.wrappers.common.callers import TORCHRL, is_called_by
from flatgym.wrappers.layers.base import Layer, Start
from flatgym.wrappers.pettingzoo.base import Step, TrainsEnv


class EpisodeStatistics(Layer):
    """Adds `return` to each train's last info, and `statistics` to the infos of the episode's last step.

    It also wraps `flatgym.parallel_env`. TorchRL takes only numbers, under the same keys in every step. So under
    TorchRL each info has the `return` so far, and the `score`, which is 0 until the last step.
    """

    def __init__(self, env: ParallelEnv) -> None:
        super().__init__(env, needs=TrainsEnv)

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> Start:
        self._returns = dict.fromkeys(self.possible_agents, 0.0)
        self._same_keys = is_called_by(TORCHRL)
        observations, infos = self.env.reset(seed=seed, options=options)
        if self._same_keys:
            for info in infos.values():
                info.update({"return": 0.0, "score": 0.0})
        return observations, infos

    def step(self, actions: Mapping[str, Any]) -> Step:
        result = _, rewards, terminations, truncations, infos = self.env.step(actions)
        summary = {} if self.env.agents else {"statistics": statistics(self._base.engine.world)}
        for agent, reward in rewards.items():
            self._returns[agent] += reward
            if self._same_keys:
                score = summary["statistics"]["score"] if summary else 0.0
                infos[agent].update({"return": self._returns[agent], "score": score})
            elif terminations[agent] or truncations[agent]:
                infos[agent].update({"return": self._returns[agent], **summary})
        return result
