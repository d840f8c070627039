"""Steps that run from one real decision to the next."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from flatgym.core.jit import NONE
from flatgym.wrappers.common.inputs import require_episode
from flatgym.wrappers.layers.base import Layer, Start
from flatgym.wrappers.pettingzoo.base import Infos, Step


class DecisionsOnly(Layer):
    """Skips the steps in which no train is `deciding`. The trains drive on through them, and rewards add up."""

    skips_steps = True

    def __init__(self, env: ParallelEnv) -> None:
        super().__init__(env)
        self.agents: list[str] = []

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> Start:
        observations, infos = self.env.reset(seed=seed, options=options)
        self.agents = list(self.env.agents)
        self._begin(observations, infos)
        self._skip()
        return dict(observations), dict(infos)

    def step(self, actions: Mapping[str, Any]) -> Step:
        require_episode(self.agents)
        if self.env.agents:  # an episode may end without a single decision
            self._add(self.env.step(actions))
            self._skip()
        result, self.agents = self._gathered, list(self.env.agents)
        self._begin({}, {})
        return result

    def _begin(self, observations: dict[str, Any], infos: Infos) -> None:
        rewards, endings = dict.fromkeys(self.agents, 0.0), dict.fromkeys(self.agents, False)
        self._gathered: Step = observations, rewards, endings, dict(endings), infos

    def _add(self, step: Step) -> None:
        rewards = {agent: self._gathered[1][agent] + reward for agent, reward in step[1].items()}
        parts: tuple[Any, ...] = self._gathered
        for gathered, latest in zip(parts, (step[0], rewards, *step[2:]), strict=True):
            gathered.update(latest)

    def _skip(self) -> None:
        base, infos = self._base, self._gathered[-1]
        decided = {agent: {key: info[key] for key in ("action", "overridden")} for agent, info in infos.items()}
        while self.env.agents and not base.dispatch.statuses["deciding"].any():
            actions = {} if self.env.dispatches else base.carry_out(np.full(len(base.dispatch.statuses), NONE))[1]
            self._add(self.env.step(actions))
        time = int(base.engine.world.clock["time"][0])
        infos.update({agent: {**info, **decided[agent], "time": time} for agent, info in infos.items()})
