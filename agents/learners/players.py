"""A trained network as a policy. It picks among the choices that its mask allows, and nothing else acts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from flatgym.agents.learners.actors import CompiledNetwork, Noise, draw_choice, draw_choices, score_row
from flatgym.agents.policy import Policy
from flatgym.core.jit import NONE, kernel
from flatgym.engines.world import World
from flatgym.episode.dispatcher import Dispatcher
from flatgym.episode.loop import EpisodeArrays, choose
from flatgym.episode.observing import ObservationWriter, new_writer
from flatgym.observations.observer import Observer
from flatgym.observations.registry import ObservationArrays, write_row

Scorer = Callable[[list[ObservationWriter], np.ndarray, np.ndarray], np.ndarray]  # of writers, rows and masks


class NetworkPolicy(Policy):
    """With no `temperature` it takes the best-scored choice. With one it draws, from `seed` anew in each episode."""

    def __init__(self, mask: str, observer: Observer, network: Any, temperature: float = 0.0, seed: int = 0) -> None:
        self.mask, self.observer, self.network = mask, observer, network
        self.noise, self.seed = Noise(temperature=float(temperature)), seed

    def start(self, world: World) -> None:
        self.dispatcher = Dispatcher(world, self.mask, together=False)
        self.writer = new_writer(self.observer, self.dispatcher)
        self.dice, self._random = np.zeros(len(world.trains)), np.random.default_rng(self.seed)

    def roll_dice(self) -> None:
        """A train is asked at most once a step."""
        if self.noise.temperature:
            self._random.random(out=self.dice)


class CompiledPolicy(NetworkPolicy):
    """For a built-in observation and a `CompiledNetwork`: one compiled call a step."""

    def start(self, world: World) -> None:
        super().start(world)
        self._scratch = np.zeros(self.observer.size, np.float32), np.zeros(3, np.float32)

    def act(self) -> np.ndarray:
        self.roll_dice()
        _play_round(self.dispatcher.arrays, self.writer.arrays, self.network, self.noise, self.dice, *self._scratch)
        return self.dispatcher.dispatch.actions


class PythonPolicy(NetworkPolicy):
    """For any observation, and a `Scorer` as its network."""

    def act(self) -> np.ndarray:
        self.roll_dice()
        dispatcher, masks = self.dispatcher, self.dispatcher.dispatch.statuses["mask"]
        train = dispatcher.next_decision()
        while train != NONE:
            own = slice(train, train + 1)
            scores = self.network([self.writer], self.writer.observe_asked(train), masks[own])
            train = dispatcher.commit(train, draw_choices(scores, masks[own], self.noise, self.dice[own])[0])
        return dispatcher.dispatch.actions


@kernel
def _play_round(
    arrays: EpisodeArrays,
    seen: ObservationArrays,
    network: CompiledNetwork,
    noise: Noise,
    dice: np.ndarray,
    row: np.ndarray,
    scores: np.ndarray,
) -> None:
    train, choice = NONE, 0
    while True:
        train = choose(arrays, train, choice)
        if train == NONE:
            return
        write_row(seen, train, row)
        score_row(network, row, scores)
        choice = draw_choice(scores, arrays.dispatch.statuses[train].mask, noise, dice[train])[0]
