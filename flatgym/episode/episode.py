"""One episode, played by choices. Every environment is a thin face over this."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from flatgym.core.errors import pick
from flatgym.core.jit import NONE
from flatgym.engines.engine import ENGINES, CompiledEngine, new_engine
from flatgym.episode.dispatcher import Dispatcher
from flatgym.episode.loop import EpisodeArrays, run_to_round
from flatgym.episode.observing import engine_for, new_writer, open_observer
from flatgym.masks.registry import MASKS
from flatgym.observations.builder import BuilderObserver
from flatgym.rewards.terms import Reward, RewardFunction, new_reward_state, pay_by_function, pay_step, reward_weights
from flatgym.scenarios.instance import Instance
from flatgym.scenarios.sources import open_source


class EnvConfig:
    """An environment's arguments, checked once."""

    def __init__(
        self,
        scenario: Any = "flatland3/0",
        observation: Any = "binary_tree",
        mask: str = "cpr",
        reward: str | Reward | RewardFunction = "flatland",
        engine: str = "auto",
        observation_options: Mapping[str, Any] | None = None,
    ) -> None:
        pick(MASKS, mask, "mask")
        pick(ENGINES, engine, "engine")
        self.mask = mask
        self.weights = reward_weights(reward)
        self.reward_function = reward if callable(reward) else None
        self.source = open_source(scenario)
        self.observer = open_observer(observation, self.source, observation_options)
        self.engine = engine_for(self.observer, engine)
        self.row_type = self.observer.row_type if isinstance(self.observer, BuilderObserver) else np.float32


class Episode:
    """Play it by rounds, with `start_rounds` and `play_round`, or one train at a time, with `next_turn`.

    A `private` episode works on copies of the user's RailEnv and ObservationBuilder, so that others may run beside it.
    """

    def __init__(self, config: EnvConfig, instance: Instance, private: bool = False) -> None:
        if private and instance.origin is not None and (config.engine == "flatland" or instance.unsupported):
            instance = replace(instance, origin=copy.deepcopy(instance.origin))
        self.engine = new_engine(instance, config.engine)
        self.world = self.engine.world
        self.dispatcher = Dispatcher(self.world, config.mask)
        self.dispatch = self.dispatcher.dispatch
        self.writer = new_writer(config.observer, self.dispatcher, self.engine, private)
        self.reward_state = new_reward_state(self.world, self.dispatch, config.weights)
        self._reward_function = config.reward_function
        # No train can decide before the first step, so the first round is empty and need not be opened.
        self.arrays: EpisodeArrays | None = None  # if the whole step is compiled
        if isinstance(self.engine, CompiledEngine) and config.reward_function is None:
            parts = self.dispatcher.mask_state, self.dispatch, self.writer.traffic, self.reward_state
            self.arrays = EpisodeArrays(self.engine.twin, self.world, *parts)

    def advance(self) -> None:
        """One simulator step, once the round's decisions are made."""
        self.engine.step(self.dispatcher.drive())
        self.dispatcher.open_round()
        pay_step(self.reward_state, self.writer.traffic, self.world, self.dispatch)
        if self._reward_function is not None:
            pay_by_function(self.reward_state, self.world, self._reward_function)

    def start_rounds(self) -> None:
        """Run until some train has a real decision, or the episode is over."""
        self._run_to_round(np.zeros(len(self.world.trains), np.int64), commits=False)

    def play_round(self, choices: np.ndarray) -> np.ndarray:
        """Commit the deciding trains' choices, and run until there is another real decision.

        Returns the choice that each train carried out. One that was not deciding had only one.
        """
        statuses = self.dispatch.statuses
        choices = np.where(statuses["deciding"], choices, statuses["mask"].argmax(axis=1)).astype(np.int64)
        self._run_to_round(choices, commits=True)
        return choices

    def next_turn(self, train: int = NONE, choice: int = 0) -> int:
        """Commit the asked train's choice, and run to the next train with a real decision; NONE at the end."""
        asked = self.dispatcher.commit(train, choice)
        while asked == NONE and not self.engine.over:
            self.advance()
            asked = self.dispatcher.next_decision()
        return asked

    def _run_to_round(self, choices: np.ndarray, commits: bool) -> None:
        if self.arrays is not None:
            run_to_round(self.arrays, choices, commits)
            return
        while not self.engine.over:
            if commits:
                self.dispatcher.commit_all(choices)
                np.copyto(choices, self.dispatch.statuses["choice"], where=self.dispatch.statuses["deciding"])
                self.advance()
            commits = True
            if self.dispatcher.survey():
                break
