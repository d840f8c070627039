"""`flatgym.parallel_env`: each train is an agent, and a step runs from one real decision to the next."""

from collections.abc import Mapping
from itertools import chain, repeat
from typing import Any, Never

import numpy as np

from flatgym.core.errors import pick
from flatgym.episode.episode import EnvConfig, Episode
from flatgym.rewards.terms import Reward, RewardFunction, collect
from flatgym.wrappers.common.callers import TIANSHOU, TORCHRL, is_called_by
from flatgym.wrappers.common.inputs import CHOICES, DEFAULT_SCENARIO, refuse_unknown, require_observable
from flatgym.wrappers.common.layout import ONLY_STOP, Layout
from flatgym.wrappers.pettingzoo.base import Infos, Step, TrainsEnv


class ChoicesEnv(TrainsEnv):
    """A PettingZoo `ParallelEnv` in which each train is an agent: `train_0`, `train_1`, and so on.

    **Actions** are 0 left, 1 right and 2 stop. With one exit, or off the map, 0 means go.

    **A step** runs until some train has a real decision: at departure, at a fork or before a join. The other trains
    stay in `agents` with a mask of one action, and need not be given any.

    **An observation** is a dict of arrays: `observation` (`graph` has several in its place), and an `action_mask`
    that is never empty.

    **Rewards** add up over the simulator steps between two decisions.

    **Endings.** Arrival terminates a train, and the step limit truncates it. A train is paid in full at the limit, so
    there is nothing to bootstrap from.

    **Each info** has `time`, `deciding`, `arrived`, `deadlocked`, the `action` that was carried out, and `overridden`
    if that is not the one given: the mask forbade it, or a train earlier in the order took the track in the same step.

    Args:
        scenario: `suite/test`, `suite/test/level`, a file's path, a `Scenario`, a RailEnv, or a list of these.
        observation: An observation's name, a function of a `State` and a train, or a Flatland `ObservationBuilder`.
        observation_options: The observation's settings, such as `{"depth": 3}`.
        mask: A mask's name, such as `valid`, `intersection`, `cpr` or `slots`.
        reward: A reward's name, a `Reward`, or a function of `RewardFacts`.
        scoring: The Flatland rewards that define the score, `default` or `ecml2026`. None keeps the scenario's own.
        engine: `auto`, `compiled` or `flatland`.
        plain_box: Observations are plain arrays, and `action_mask` is in the info.
        fixed_agents: All `possible_agents` stay until the episode is over, as SuperSuit's vector envs need. Under
            Tianshou and TorchRL they always do.
        observe: `all`, or `deciding` to observe only the trains that have a decision. The others then get zeros, with
            their true `action_mask`. With hundreds of trains that is several times as fast.
        render_mode: `rgb_array`, `ansi` or `human`.
    """

    def __init__(
        self,
        scenario: Any = DEFAULT_SCENARIO,
        *,
        observation: Any = "binary_tree",
        observation_options: Mapping[str, Any] | None = None,
        mask: str = "cpr",
        reward: str | Reward | RewardFunction = "flatland",
        scoring: str | None = None,
        engine: str = "auto",
        plain_box: bool = False,
        fixed_agents: bool = False,
        observe: str = "all",
        render_mode: str | None = None,
        **unknown: Never,
    ) -> None:
        refuse_unknown(ChoicesEnv, unknown)
        self._observes_all = pick({"all": True, "deciding": False}, observe, "value of observe")
        self.config = EnvConfig(scenario, observation, mask, reward, engine, observation_options, scoring=scoring)
        require_observable(self.config.source.bounds.trains, self.config.observer)
        self._layout, self._fixed_agents = Layout(self.config.observer, plain_box), fixed_agents
        super().__init__(self.config.source, self._layout.space, len(CHOICES), render_mode)

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict[str, Any], Infos]:
        """Begins an episode, and runs it to its first decision.

        Args:
            seed: Names the episode, and settles the unseeded ones after it.
            options: `{"resume": True}` goes on from where a mid-episode save stopped.
        """
        self._episode = Episode(self.config, self._seeds.next_instance(seed, options))
        self.begin(self._episode.engine, self._episode.dispatch)
        self._episode.start_rounds()
        self._all_stay = self._fixed_agents or is_called_by(TIANSHOU, TORCHRL)
        if self._all_stay:
            self.agents, self.playing = list(self.possible_agents), np.arange(len(self.engine.world.trains))
        infos = self.infos()
        return self._observe(infos), infos

    def step(self, actions: Mapping[str, Any]) -> Step:
        """Takes a choice for each deciding train, and runs to the next decision."""
        given = self.read_actions(actions, CHOICES)
        self.require_choices(given)
        done = self._episode.play_round(given)
        earned = collect(self._episode.reward_state)[self.playing].tolist()
        rewards = dict(zip(self.agents, chain(earned, repeat(0.0)), strict=False))  # fixed agents may outnumber trains
        infos = self.infos(given, done)
        observations = self._observe(infos)
        terminations, truncations = self._retire_together(infos) if self._all_stay else self.retire()
        return observations, rewards, terminations, truncations, infos

    def _observe(self, infos: Infos) -> dict[str, Any]:
        """Also completes the infos."""
        masks = self.dispatch.statuses["mask"].take(self.playing, axis=0)
        if absent := self.agents[len(masks) :]:  # fixed agents, in an episode with fewer trains than others have
            masks = np.concatenate([masks, np.tile(ONLY_STOP, (len(absent), 1))])
            idle = {"deciding": False, "arrived": True, "deadlocked": False, "overridden": False, "action": 2}
            infos.update({agent: {**infos[self.agents[0]], **idle} for agent in absent})
        if self._layout.plain_box:
            for info, mask in zip(infos.values(), masks, strict=True):
                info["action_mask"] = mask
        self._viewer.follow(self.engine, self.dispatch)
        seen = self._observe_all(masks) if self._observes_all else self._observe_deciding(masks)
        return dict(zip(self.agents, seen, strict=True))

    def _observe_all(self, masks: np.ndarray) -> list[Any]:
        writer = self._episode.writer
        rows = writer.observe(self.playing)
        if len(rows) < len(masks):
            rows = np.concatenate([rows, np.zeros((len(masks) - len(rows), rows.shape[1]), rows.dtype)])
        return self._layout.each(rows, masks, [writer.view])

    def _observe_deciding(self, masks: np.ndarray) -> list[Any]:
        writer, seen = self._episode.writer, self._layout.blanks(masks)
        asked = self.dispatch.statuses["deciding"][self.playing].nonzero()[0]
        own = self._layout.each(writer.observe(self.playing[asked]), masks[asked], [writer.view])
        for index, observation in zip(asked.tolist(), own, strict=True):
            seen[index] = observation
        return seen

    def _retire_together(self, infos: Infos) -> tuple[dict[str, bool], dict[str, bool]]:
        over = self.engine.over
        if over:
            self.agents = []
        terminations = {agent: over and info["arrived"] for agent, info in infos.items()}
        return terminations, {agent: over and not ended for agent, ended in terminations.items()}


parallel_env = ChoicesEnv
