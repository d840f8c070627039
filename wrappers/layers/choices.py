"""Left, right and stop in place of Flatland's five actions."""

from collections.abc import Mapping
from typing import Any

from gymnasium import spaces
from pettingzoo import ParallelEnv

from flatgym.core.errors import FlatgymError
from flatgym.wrappers.common.inputs import CHOICES
from flatgym.wrappers.layers.base import Layer
from flatgym.wrappers.pettingzoo.base import Spaces, Step


class Choices(Layer):
    """Three choices in place of five actions: 0 left, 1 right, 2 stop. Trains with nothing to decide are driven on."""

    dispatches = True

    def __init__(self, env: ParallelEnv) -> None:
        super().__init__(env)
        if env.dispatches:
            raise FlatgymError("Choices must come once, and inside Mask: Mask(Choices(env))")
        self._acts = Spaces(spaces.Discrete(len(CHOICES)), self._base.handles)

    def action_space(self, agent: str) -> spaces.Space:
        return self._acts[agent]

    def step(self, actions: Mapping[str, Any]) -> Step:
        if self.env.agents and not self._base.agents:  # DecisionsOnly holds an episode that had no decision
            return self.env.step({})
        given = self._base.read_actions(actions, CHOICES)
        done, driven = self._base.carry_out(given)
        result = self.env.step(driven)
        self._note_actions(result[-1], given, done)
        return result
