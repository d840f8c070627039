"""Many `parallel_env` episodes as a Stable-Baselines3 VecEnv, with a slot for each train."""

import copy
from collections.abc import Mapping
from typing import Any, Never

import numpy as np

from flatgym.core.errors import require
from flatgym.engines.metrics import statistics
from flatgym.rewards.terms import Reward, RewardFunction
from flatgym.wrappers.common.inputs import (
    CHOICES,
    DEFAULT_SCENARIO,
    checked_action,
    checked_num_envs,
    refuse_unknown,
    require_episode,
    require_room,
)
from flatgym.wrappers.pettingzoo.parallel import ChoicesEnv
from flatgym.wrappers.sb3.base import MaskedVecEnv, ending


class TrainsVecEnv(MaskedVecEnv):
    """A Stable-Baselines3 `VecEnv` with a slot for each train, so that `MaskablePPO` learns one policy for them all.

    With n trains, slot `e * n + t` is train t of episode e. A slot sees what its train sees in `flatgym.parallel_env`,
    and is paid that train's own reward. A train with nothing to decide has a mask of one action.

    The slots of an episode end together, and the episode is reset at once. Their last infos add `statistics`. No
    ending is marked `TimeLimit.truncated`, since trains are paid in full at the step limit.

    The arguments that are not listed here are those of `flatgym.parallel_env`.

    Args:
        num_envs: The number of episodes. The attribute of this name counts the slots, as SB3 expects.
    """

    def __init__(
        self,
        num_envs: int,
        scenario: Any = DEFAULT_SCENARIO,
        *,
        observation: Any = "binary_tree",
        observation_options: Mapping[str, Any] | None = None,
        mask: str = "cpr",
        reward: str | Reward | RewardFunction = "flatland",
        scoring: str | None = None,
        engine: str = "auto",
        plain_box: bool = False,
        render_mode: str | None = None,
        **unknown: Never,
    ) -> None:
        refuse_unknown(TrainsVecEnv, unknown)
        num_envs = checked_num_envs(num_envs)
        first = ChoicesEnv(
            scenario,
            observation=observation,
            observation_options=observation_options,
            mask=mask,
            reward=reward,
            scoring=scoring,
            engine=engine,
            plain_box=plain_box,
            fixed_agents=True,
            render_mode=render_mode,
        )
        self._agents = first.possible_agents
        require_room(num_envs, first.config, observed_trains=len(self._agents))
        self._envs = [first, *(copy.deepcopy(first) for _ in range(num_envs - 1))]
        super().__init__(num_envs * len(self._agents), first.observation_space(self._agents[0]), render_mode)
        self._observations: list[Any] = [None] * self.num_envs
        self._masks = np.zeros((self.num_envs, len(CHOICES)), np.bool_)
        self._returns, self._lengths = np.zeros(self.num_envs), np.zeros(num_envs, np.int64)

    def reset(self) -> Any:
        """Begins new episodes. After `seed(n)` they have the seeds n, n + 1, and so on."""
        for index in range(len(self._envs)):
            self._restart(index, self._seeds[index], self._options[self._slots(index).start])
        self._reset_seeds()
        self._reset_options()
        return self._stacked()

    def step_wait(self) -> tuple[Any, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        require_episode(self._envs[-1].agents)
        shape = np.shape(self._actions)
        require(shape == (self.num_envs,), "the shape of the actions", shape, f"({self.num_envs},)")
        choices = [checked_action(action, CHOICES) for action in np.asarray(self._actions).tolist()]
        rewards, ended = np.zeros(self.num_envs, np.float32), np.zeros(self.num_envs, np.bool_)
        infos: list[dict[str, Any]] = []
        self._lengths += 1
        for index, env in enumerate(self._envs):
            slots = self._slots(index)
            observations, paid, _, _, told = env.step(dict(zip(self._agents, choices[slots], strict=True)))
            self._see(index, observations, told)
            rewards[slots] = list(paid.values())
            self._returns[slots] += list(paid.values())
            infos += told.values()
            if not env.agents:
                ended[slots], summary = True, statistics(env.engine.world)
                for slot in range(slots.start, slots.stop):
                    last = ending(float(self._returns[slot]), int(self._lengths[index]), self._observations[slot])
                    infos[slot].update(last, statistics=summary)
                self._restart(index)
        return self._stacked(), rewards, ended, infos

    def action_masks(self) -> np.ndarray:
        """The allowed choices, a row for each train."""
        require_episode(self._envs[-1].agents)
        return self._masks.copy()

    def close(self) -> None:
        for env in self._envs:
            env.close()

    def _render_slot(self, slot: int) -> Any:
        return self._envs[slot // len(self._agents)].render()

    def _slots(self, index: int) -> slice:
        return slice(index * len(self._agents), (index + 1) * len(self._agents))

    def _restart(self, index: int, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        observations, infos = self._envs[index].reset(seed, options)
        self._see(index, observations, infos)
        slots = self._slots(index)
        self.reset_infos[slots], self._returns[slots], self._lengths[index] = infos.values(), 0, 0

    def _see(self, index: int, observations: dict[str, Any], infos: dict[str, Any]) -> None:
        self._observations[self._slots(index)] = observations.values()
        holders = infos if "action_mask" in infos[self._agents[0]] else observations
        self._masks[self._slots(index)] = [holder["action_mask"] for holder in holders.values()]

    def _stacked(self) -> Any:
        if not isinstance(first := self._observations[0], dict):
            return np.stack(self._observations)
        return {key: np.stack([seen[key] for seen in self._observations]) for key in first}


sb3_trains_env = TrainsVecEnv
