"""One episode, played by choices. Every environment is a thin face over this."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from flatgym.core.errors import pick
from flatgym.core.jit import NONE
from flatgym.core.two_cores import compile_side_by_side
from flatgym.engines.engine import ENGINES, CompiledEngine, new_engine
from flatgym.episode.dispatcher import Dispatcher
from flatgym.episode.loop import run_round
from flatgym.episode.observing import engine_for, new_writer, open_observer
from flatgym.masks.registry import MASKS
from flatgym.observations.registry import write_rows
from flatgym.rewards.terms import Reward, RewardFunction, new_reward_state, pay_by_function, reward_weights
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
        scoring: str | None = None,
    ) -> None:
        pick(MASKS, mask, "mask")
        pick(ENGINES, engine, "engine")
        self.mask = mask
        self.weights = reward_weights(reward)
        self.reward_function = reward if callable(reward) else None
        self.source = open_source(scenario, scoring=scoring)
        self.observer = open_observer(observation, self.source, observation_options)
        self.engine = engine_for(self.observer, engine)


class Episode:
    """Play it one train at a time, with `next_turn`, or by rounds, with `start_rounds` and `play_round`.

    A `private` episode works on copies of the user's RailEnv and ObservationBuilder, so that others may run beside it.
    Rounds need `together`; see `Dispatcher`.
    """

    def __init__(self, config: EnvConfig, instance: Instance, private: bool = False, together: bool = True) -> None:
        if private and instance.origin is not None and (config.engine == "flatland" or instance.unsupported):
            instance = replace(instance, origin=copy.deepcopy(instance.origin))
        self.engine = new_engine(instance, config.engine)
        self.world = self.engine.world
        self.dispatcher = Dispatcher(self.world, config.mask, together)
        self.dispatch = self.dispatcher.dispatch
        self.writer = new_writer(config.observer, self.dispatcher, self.engine, private)
        self.reward_state = new_reward_state(self.world, self.dispatch, config.weights)
        self._reward_function = config.reward_function
        # The loop steps the twin itself, unless Python has work to do after each step.
        twin = self.engine.twin if isinstance(self.engine, CompiledEngine) and not config.reward_function else None
        self.is_compiled = twin is not None
        self.arrays = self.dispatcher.arrays = self.dispatcher.arrays._replace(
            twin=twin, reward_state=self.reward_state
        )

    def next_turn(self, train: int = NONE, choice: int = 0) -> int:
        """Commit the asked train's choice, and run to the next train with a real decision; NONE at the end."""
        return self._step_until_asked(self.dispatcher.commit(train, choice), self.dispatcher.next_decision)

    def start_rounds(self) -> None:
        """Run until some train has a real decision, or the episode is over."""
        if self.writer.observer.is_builtin:
            trains, rows = np.zeros(0, np.int64), self.writer.observer.new_rows(0)
            compile_side_by_side((run_round, self.arrays), (write_rows, self.writer.arrays, trains, rows))
        self._run_round()

    def play_round(self, choices: np.ndarray) -> np.ndarray:
        """Commit the deciding trains' choices, and run until there is another real decision.

        Returns the choice that each train carried out. One that was not deciding had only one.
        """
        statuses = self.dispatch.statuses
        deciding, done = statuses["deciding"].copy(), statuses["mask"].argmax(axis=1)
        statuses["choice"] = choices
        self._run_round()
        np.copyto(done, statuses["choice"], where=deciding)
        return done

    def _run_round(self) -> None:
        self._step_until_asked(self.dispatcher.next_round(), self.dispatcher.next_round)

    def _step_until_asked(self, asked: int, go_on: Callable[[], int]) -> int:
        """Make the simulator steps that the loop cannot make itself."""
        while asked == NONE and not self.engine.over:
            self.engine.step(self.dispatch.actions)
            asked = go_on()
            if self._reward_function is not None:
                pay_by_function(self.reward_state, self.world, self._reward_function)
        return asked
