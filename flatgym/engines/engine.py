"""The two engines behind one interface, and the choice between them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from flatgym.core.errors import FlatgymError, pick, say_once
from flatgym.core.jit import records
from flatgym.engines.mirror import Mirror
from flatgym.engines.motion import settle_mirrored_step
from flatgym.engines.penalties import LOSS
from flatgym.engines.twin import new_twin, step_twin
from flatgym.engines.world import DONE, STOPPED, new_world
from flatgym.rail.network import STOP_MOVING
from flatgym.scenarios.instance import Instance

_ACTIONS = bytes(range(STOP_MOVING + 1))
_CAUSES = {  # of the keys of Flatland's itemised rewards
    "TARGET_LATE_ARRIVAL": "late_at_target",
    "TARGET_NOT_REACHED": "late_at_target",
    "INTERMEDIATE_LATE_ARRIVAL": "late_at_stops",
    "INTERMEDIATE_EARLY_DEPARTURE": "early_departure",
    "INTERMEDIATE_NOT_SERVED": "stops_missed",
    "CANCELLATION": "cancelled",
}


class Engine(ABC):
    """Plays one instance by Flatland's five actions, and keeps `world` up to date."""

    losses: np.ndarray  # (trains,) LOSS, so far

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.world = new_world(instance)

    @property
    def over(self) -> bool:
        return bool(self.world.clock["over"][0])

    def step(self, actions: np.ndarray) -> None:
        """One simulator step, with an action for every train."""
        actions = np.asarray(actions)
        if actions.shape != self.world.trains.shape or actions.dtype.kind not in "iu":
            raise FlatgymError(f"expected a whole-number action for each of {len(self.world.trains)} trains")
        # One-byte actions are checked as bytes, since numpy's comparisons take longer than a compiled step.
        is_doubtful = actions.itemsize > 1 or actions.tobytes().strip(_ACTIONS)
        if is_doubtful and (bad := actions[(actions < 0) | (actions > STOP_MOVING)]).size:
            raise FlatgymError(f"unknown action {bad[0]}; choose from 0 nothing, 1 left, 2 forward, 3 right, 4 stop")
        if self.over:
            raise FlatgymError("the episode is over; call reset()")
        self._step(actions.astype(np.int8))

    @abstractmethod
    def _step(self, actions: np.ndarray) -> None:
        """`actions` is a new int8 array."""


class CompiledEngine(Engine):
    def __init__(self, instance: Instance) -> None:
        if instance.unsupported:
            raise FlatgymError(f"engine 'compiled' cannot reproduce {instance.unsupported}; use 'auto' or 'flatland'")
        super().__init__(instance)
        self.twin = new_twin(instance, self.world)
        self.losses = self.twin.scoring.losses
        if instance.states:
            settle_mirrored_step(self.world)
        self._entry_point: Callable[..., None] | None = None

    def _step(self, actions: np.ndarray) -> None:
        (self._entry_point or step_twin)(self.twin, self.world, actions)
        # numba takes longer to look up the arguments' types than to step. A sole overload is the one that just ran.
        if self._entry_point is None and len(overloads := getattr(step_twin, "overloads", {})) == 1:
            self._entry_point = next(iter(overloads.values())).entry_point

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_entry_point": None}  # machine code does not pickle


class FlatlandEngine(Engine):
    """Steps a real RailEnv, which defines what is correct."""

    def __init__(self, instance: Instance) -> None:
        from flatgym.scenarios.io.railenv import to_rail_env  # Flatland is slow to import

        super().__init__(instance)
        self.rail_env = to_rail_env(instance)
        self.losses = records(LOSS, len(instance.trains))
        self._mirror = Mirror(instance.network, self.world)
        self._mirror.read(self.rail_env)
        self._agents = self.rail_env.agents  # a reset makes new ones

    def _step(self, actions: np.ndarray) -> None:
        if self.rail_env.agents is not self._agents or self.rail_env._elapsed_steps != self.world.clock["time"][0]:
            raise FlatgymError("the RailEnv was reset or stepped elsewhere; give each environment a RailEnv of its own")
        _, rewards, _, _ = self.rail_env.step(dict(enumerate(actions.tolist())))
        self._mirror.read(self.rail_env)
        trains = self.world.trains
        trains["reward"] = [_as_number(rewards[train]) for train in range(len(trains))]
        trains["total_reward"] += trains["reward"]
        for train in trains["reward"].nonzero()[0].tolist():
            self._note_loss(train)

    def _note_loss(self, train: int) -> None:
        """Summed rewards hide their items, so a train's final ones are asked for again. The rest is a collision."""
        from flatgym.scenarios.io.railenv import itemised_rewards

        env, me, loss = self.rail_env, self.world.trains[train], self.losses[train]
        rewards, rest = None if self.instance.custom_rewards else itemised_rewards(env), -me.reward
        if rewards and (me.arrival == env._elapsed_steps or (self.over and me.state != DONE)):
            arguments = env.agents[train], env.distance_map, env._elapsed_steps, rewards.empty()
            items = rewards._agent_done_or_max_episode_steps_reward(*arguments)
            for key, cause in _CAUSES.items():
                loss[cause] -= items[key]
                rest += items[key]
        if not math.isclose(rest, 0, abs_tol=1e-9):
            loss["collisions" if rewards and me.state == STOPPED else "other"] += rest


def _as_number(reward: Any) -> float:
    if isinstance(reward, Mapping):  # Flatland's itemised penalties
        return float(sum(reward.values()))
    if isinstance(reward, tuple):
        say_once("the RailEnv's rewards have several objectives; using the first")
        return float(reward[0])
    return float(reward)


def _auto_engine(instance: Instance) -> Engine:
    if instance.unsupported:
        notice = f"using the flatland engine, as the compiled one cannot reproduce {instance.unsupported}"
        say_once(notice, about=instance.origin_id)
        return FlatlandEngine(instance)
    return CompiledEngine(instance)


ENGINES = {"auto": _auto_engine, "compiled": CompiledEngine, "flatland": FlatlandEngine}


def new_engine(instance: Instance, name: str = "auto") -> Engine:
    return pick(ENGINES, name, "engine")(instance)
