"""An action mask, shown and enforced."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from flatgym.core.errors import FlatgymError, pick
from flatgym.core.jit import NONE
from flatgym.masks.registry import MASKS
from flatgym.rail.network import DO_NOTHING, STOP, STOP_MOVING
from flatgym.wrappers.common.inputs import ACTIONS, CHOICES
from flatgym.wrappers.common.layout import mask_space
from flatgym.wrappers.layers.base import Layer, Start
from flatgym.wrappers.pettingzoo.base import Spaces, Step


class Mask(Layer):
    """Adds `action_mask` to the observations, and enforces it.

    Over five actions, the mask allows the one action for each allowed choice, and any other action holds the train.
    """

    dispatches = True

    def __init__(self, env: ParallelEnv, mask: str = "cpr") -> None:
        super().__init__(env)
        pick(MASKS, mask, "mask")
        if "action_mask" in self._inner_parts():
            raise FlatgymError("the environment already has a Mask")
        self._base.mask_name, self._of_choices = mask, env.dispatches
        self._size = len(CHOICES if self._of_choices else ACTIONS)
        space = spaces.Dict({**self._inner_parts(), "action_mask": mask_space(self._size)})
        self._seen = Spaces(space, self._base.handles)

    def observation_space(self, agent: str) -> spaces.Space:
        return self._seen[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> Start:
        observations, infos = self.env.reset(seed=seed, options=options)
        return self._masked(observations), infos

    def step(self, actions: Mapping[str, Any]) -> Step:
        passes = self._of_choices or not self._base.agents
        observations, *rest = self.env.step(actions) if passes else self._step_by_actions(actions)
        return self._masked(observations), *rest  # type: ignore[return-value]

    def _step_by_actions(self, actions: Mapping[str, Any]) -> Step:
        given, meant = self._base.read_actions(actions, ACTIONS), self._actions_by_choice()
        matches = (meant == given[:, None]) & (self._base.dispatch.statuses["mask"] > 0)
        choices = np.where(matches.any(axis=1), matches.argmax(axis=1), STOP)
        done, driven = self._base.carry_out(np.where(given == NONE, NONE, choices))
        result = self.env.step(driven)
        self._note_actions(result[-1], given, meant[np.arange(len(done)), done])
        return result

    def _actions_by_choice(self) -> np.ndarray:
        world = self._base.engine.world
        # STOP would put a train that has just been repaired on the map.
        stops = np.where(world.trains["node"] == NONE, DO_NOTHING, STOP_MOVING)
        return np.column_stack([world.nodes["exit_actions"][self._base.nodes_of_trains()], stops])

    def _masked(self, observations: dict[str, Any]) -> dict[str, Any]:
        masks = self._base.dispatch.statuses["mask"].copy()
        if not self._of_choices:
            trains, choices = np.nonzero(masks)
            masks = np.zeros((len(masks), self._size), np.int8)
            masks[trains, self._actions_by_choice()[trains, choices]] = 1
        handles = self._base.handles
        return {agent: {**seen, "action_mask": masks[handles[agent]]} for agent, seen in observations.items()}
