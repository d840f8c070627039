"""The one interface of planners and learners, and the one loop that plays them."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flatgym.engines.engine import Engine
from flatgym.world import DONE, World


class Policy(ABC):
    """Sees a `World`, which holds no future malfunctions and no random state, and answers with Flatland's actions."""

    note = ""  # what the results should say of the last episode, such as a fallback

    @abstractmethod
    def start(self, world: World) -> None:
        """Begin an episode. The engine updates this same `world` after every step."""

    @abstractmethod
    def act(self) -> np.ndarray:
        """An action for every train, for the coming step."""


class Outcome(NamedTuple):
    score: float  # Flatland's normalised reward: 1 + total reward / (trains * step limit)
    arrived: float  # this and the next two are shares of the trains
    on_time: float
    deadlocked: float
    policy_seconds: float


def outcome(world: World, policy_seconds: float = 0.0) -> Outcome:
    trains = world.trains
    arrived = trains["state"] == DONE
    return Outcome(
        score=1 + float(trains["total_reward"].mean() / world.clock["limit"][0]),
        arrived=float(arrived.mean()),
        on_time=float((arrived & (trains["arrival"] <= world.services["latest_arrival"])).mean()),
        deadlocked=float(trains["deadlocked"].mean()),
        policy_seconds=policy_seconds,
    )


def play(policy: Policy, engine: Engine, watch: Callable[[World], None] | None = None) -> Outcome:
    """One episode. `watch` is called after every step."""
    began = time.perf_counter()
    policy.start(engine.world)
    thinking = time.perf_counter() - began
    while not engine.over:
        began = time.perf_counter()
        actions = policy.act()
        thinking += time.perf_counter() - began
        engine.step(actions)
        if watch:
            watch(engine.world)
    return outcome(engine.world, thinking)
