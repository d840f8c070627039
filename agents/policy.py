"""The one interface of planners and learners, and the one loop that plays them."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba.core import event

from flatgym.core.jit import NONE
from flatgym.engines.engine import Engine
from flatgym.engines.metrics import statistics
from flatgym.engines.world import World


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
    score: float  # Flatland's normalised reward, in which no train loses more than the step limit
    arrived: float  # this and the next two are shares of the trains
    on_time: float
    deadlocked: float
    policy_seconds: float
    standstill: float = 0.0  # the share of trains that are left on the map, and are not deadlocked


def outcome(world: World, policy_seconds: float = 0.0) -> Outcome:
    metrics, stuck = statistics(world), _gridlocked(world)
    deadlocked, standstill = float(stuck.mean()), float(((world.trains["node"] != NONE) & ~stuck).mean())
    return Outcome(metrics["score"], metrics["arrived"], metrics["on_time"], deadlocked, policy_seconds, standstill)


def play(policy: Policy, engine: Engine, watch: Callable[[World], None] | None = None) -> Outcome:
    """One episode. `watch` is called after every step. Policy time leaves out compiling and loading kernels."""
    with event.install_listener("numba:compiler_lock", event.TimingListener()) as compiling:

        def clock() -> float:
            return time.perf_counter() - (compiling.duration if compiling.done else 0.0)

        began = clock()
        policy.start(engine.world)
        thinking = clock() - began
        while not engine.over:
            began = clock()
            actions = policy.act()
            thinking += clock() - began
            engine.step(actions)
            if watch:
                watch(engine.world)
    return outcome(engine.world, thinking)


def _gridlocked(world: World) -> np.ndarray:
    """The largest set of trains whose every exit is held by a train of the set.

    This can be checked on any RailEnv. Unlike the trains' own `deadlocked` flag, it also counts a full ring.
    """
    exits = world.nodes["moves"][world.trains["node"]]
    ahead = world.occupant[world.nodes["resource"][exits]]
    stuck = world.trains["node"] != NONE
    while True:
        still_stuck = stuck & ((exits == NONE) | ((ahead != NONE) & stuck[ahead])).all(axis=1)
        if (still_stuck == stuck).all():
            return stuck
        stuck = still_stuck
