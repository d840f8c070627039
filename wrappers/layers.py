"""The parts of `parallel_env` as separate wrappers over a `FiveActionEnv`. Each works without the others."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv
from pettingzoo.utils.wrappers import BaseParallelWrapper

from flatgym.core.errors import FlatgymError, pick
from flatgym.core.jit import NONE
from flatgym.engines.metrics import statistics
from flatgym.episode.observing import engine_for, new_writer, open_observer
from flatgym.masks.registry import MASKS
from flatgym.rail.network import DO_NOTHING, STOP, STOP_MOVING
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
from flatgym.wrappers.common.copying import Copyable
from flatgym.wrappers.common.inputs import ACTIONS, CHOICES, require_episode
from flatgym.wrappers.common.layout import mask_space, split
from flatgym.wrappers.pettingzoo.base import Infos, Spaces, Step, TrainsEnv
from flatgym.wrappers.pettingzoo.five_actions import FiveActionEnv

Start = tuple[dict[str, Any], Infos]


class _Layer(Copyable, BaseParallelWrapper):
    def __init__(self, env: ParallelEnv, needs: type[TrainsEnv] = FiveActionEnv) -> None:
        base: Any = getattr(env, "unwrapped", env)
        if not isinstance(base, needs) or not isinstance(env, ParallelEnv):
            raise FlatgymError(f"{type(self).__name__} wraps a FiveActionEnv, not a {type(base).__name__}")
        super().__init__(env)
        self._base: FiveActionEnv = env.unwrapped

    def _inner_parts(self) -> dict[str, spaces.Space]:
        return dict(self.env.observation_space(self.possible_agents[0]))

    def _note_actions(self, infos: Infos, given: np.ndarray, done: np.ndarray) -> None:
        for agent, info in infos.items():
            train = self._base.handles[agent]
            info["action"], info["overridden"] = int(done[train]), given[train] not in (NONE, done[train])


class Choices(_Layer):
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


class Mask(_Layer):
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


class DecisionsOnly(_Layer):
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


class Observe(_Layer):
    """One of flatgym's observations by name, or a Flatland ObservationBuilder. An `action_mask` is kept."""

    def __init__(self, env: ParallelEnv, observation: Any = "binary_tree", **options: Any) -> None:
        super().__init__(env)
        self._observer = open_observer(observation, self._base.source, options)
        self._base.engine_name = engine_for(self._observer, self._base.engine_name)
        self._kept = {name: part for name, part in self._inner_parts().items() if name == "action_mask"}
        self._seen = Spaces(spaces.Dict({**self._observer.spaces(), **self._kept}), self._base.handles)

    def observation_space(self, agent: str) -> spaces.Space:
        return self._seen[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> Start:
        observations, infos = self.env.reset(seed=seed, options=options)
        self._writer = new_writer(self._observer, self._base.dispatcher, self._base.engine)
        return self._observe(observations), infos

    def step(self, actions: Mapping[str, Any]) -> Step:
        observations, *rest = self.env.step(actions)
        return self._observe(observations), *rest  # type: ignore[return-value]

    def _observe(self, inner: dict[str, Any]) -> dict[str, Any]:
        parts = self._observer.unpack(self._writer.observe(self._base.trains_of(inner)), [self._writer.view])
        kept = {name: [seen[name] for seen in inner.values()] for name in self._kept}
        return dict(zip(inner, split({**parts, **kept}), strict=True))


class ShapeReward(_Layer):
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


class EpisodeStatistics(_Layer):
    """Adds `return` to each train's last info, and `statistics` to the infos of the episode's last step.

    It also wraps `flatgym.parallel_env`.
    """

    def __init__(self, env: ParallelEnv) -> None:
        super().__init__(env, needs=TrainsEnv)

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> Start:
        self._returns = dict.fromkeys(self.possible_agents, 0.0)
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Mapping[str, Any]) -> Step:
        result = _, rewards, terminations, truncations, infos = self.env.step(actions)
        summary = {} if self.env.agents else {"statistics": statistics(self._base.engine.world)}
        for agent, reward in rewards.items():
            self._returns[agent] += reward
            if terminations[agent] or truncations[agent]:
                infos[agent].update({"return": self._returns[agent], **summary})
        return result
