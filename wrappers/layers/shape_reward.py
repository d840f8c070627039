"""Any reward in place of Flatland's."""

from collections.abc import Mapping
from typing import Any

from pettingzoo import ParallelEnv

from flatgym.core.errors import FlatgymError
from flatgym.rewards.terms import (
    Reward,
    RewardFunction,
    collect,
    new_reward_state,
    pay_by_function,
    pay_step,
    reward_weights,
)
from flatgym.routing.traffic import new_traffic
from flatgym.wrappers.layers.base import Layer, Start
from flatgym.wrappers.pettingzoo.base import Step


class ShapeReward(Layer):
    """One of flatgym's rewards by name, a `Reward`, or a function of `RewardFacts`, in place of Flatland's."""

    def __init__(self, env: ParallelEnv, reward: str | Reward | RewardFunction = "shaped") -> None:
        super().__init__(env)
        if env.skips_steps:
            raise FlatgymError("ShapeReward pays for every step, so it must go inside DecisionsOnly")
        self._weights, self._function = reward_weights(reward), reward if callable(reward) else None

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> Start:
        start, world = self.env.reset(seed=seed, options=options), self._base.engine.world
        self._reward_state, self._traffic = (
            new_reward_state(world, self._base.dispatch, self._weights),
            new_traffic(world),
        )
        return start

    def step(self, actions: Mapping[str, Any]) -> Step:
        observations, unshaped, terminations, truncations, infos = self.env.step(actions)
        pay_step(self._reward_state, self._traffic, self._base.engine.world, self._base.dispatch)
        if self._function is not None:
            pay_by_function(self._reward_state, self._base.engine.world, self._function)
        rewards = dict(zip(unshaped, collect(self._reward_state)[self._base.trains_of(unshaped)].tolist(), strict=True))
        return observations, rewards, terminations, truncations, infos
