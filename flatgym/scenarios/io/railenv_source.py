"""A user's RailEnv as a source of instances."""

import copy
import uuid
from dataclasses import replace
from functools import partial

from flatland.envs.rail_env import RailEnv

from flatgym.core.errors import FlatgymError
from flatgym.scenarios.base import Bounds, Source, seed_sequence
from flatgym.scenarios.copying import Copyable, shallow_copy
from flatgym.scenarios.instance import Instance, Penalties
from flatgym.scenarios.io.railenv import copy_rail_env, read_rail_env, reset_rail_env, set_penalties


class RailEnvSource(Source, Copyable):
    """It resets the RailEnv for each seed. With None it goes on from the RailEnv's present step.

    A RailEnv that has no episode to go on with is reset with its own seed.
    """

    has_own_episode = True

    def __init__(self, env: RailEnv) -> None:
        self.env, self.validation, self._own_seed = env, False, env.random_seed or 0
        self._own: Instance | None = None
        self._mark: tuple = ()  # the seed, trains and step with which the RailEnv last stood ready
        self._is_used = False  # until we reset it or lend it to an engine, the RailEnv holds the user's episode
        self._identity = uuid.uuid4().int  # copies share it
        if not _can_step(env):
            self._make_ready(None)
            self._is_used = False
        if not env.agents:
            raise FlatgymError("the RailEnv has no trains")
        height, width = env.rail.grid.shape
        self.bounds = Bounds(height, width, len(env.agents))

    def draw(self, seed: int | None) -> Instance:
        if self.validation:
            seed = 2**64 + int(seed_sequence(seed, validation=True).generate_state(1, "uint64")[0])
        if seed is not None:
            self._keep_own()
            self._mark = ()
            instance = read_rail_env(self._make_ready(seed))
            return replace(instance, origin=partial(self._make_ready, seed), origin_id=self._identity)
        self._keep_own()
        if self._own is None or (self._own.unsupported and not self._is_ready(None)):
            self._own = read_rail_env(self._make_ready(None))
        return replace(self._own, origin=self._lend, origin_id=self._identity)

    def resume(self) -> Instance:
        if self.is_under_way() and self._own and self._own.unsupported and not self._is_ready(None):
            raise FlatgymError("the RailEnv has moved on since it was handed over, so it cannot be resumed again")
        return self.draw(None)

    def is_under_way(self) -> bool:
        self._keep_own()
        return self._own is not None and self._own.time > 0

    def for_validation(self) -> Source:
        other = copy.deepcopy(self)
        other.validation, other._is_used = True, True
        return other

    def scored(self, penalties: Penalties) -> Source:
        """It plays a copy, so that the user's RailEnv keeps its rewards."""
        other = copy.deepcopy(self)
        set_penalties(other.env, penalties)
        if other._own is not None:
            other._own = None if other._own.unsupported else replace(other._own, penalties=penalties)
        return other

    def __deepcopy__(self, memo: dict) -> "RailEnvSource":
        other = shallow_copy(self)
        other.env = copy_rail_env(self.env, memo)
        if self._mark and self._is_ready(self._mark[0]):
            other._set_mark(self._mark[0])
        return other

    def _keep_own(self) -> None:
        """Read the user's episode as late as possible, as they may still step or change the RailEnv."""
        if not self._is_used and not self.env.dones["__all__"]:
            self._own = read_rail_env(self.env)
            self._set_mark(None)

    def _lend(self) -> RailEnv | None:
        """No seed need lead back to the user's episode. Once the RailEnv has moved on, a new one must play it."""
        self._is_used = True
        if self._is_ready(None):
            return self.env
        return self._make_ready(None) if self._own is None or self._own.unsupported else None

    def _make_ready(self, seed: int | None) -> RailEnv:
        self._is_used = True
        if not self._is_ready(seed):
            reset_rail_env(self.env, int(self._own_seed if seed is None else seed))
            self._set_mark(seed)
        return self.env

    def _set_mark(self, seed: int | None) -> None:
        self._mark = seed, self.env.agents, self.env._elapsed_steps

    def _is_ready(self, seed: int | None) -> bool:
        if not self._mark:
            return False
        ready_for, agents, time = self._mark
        has_same_trains = agents is self.env.agents  # a reset makes new ones
        return has_same_trains and (ready_for, time) == (seed, self.env._elapsed_steps)


def _can_step(env: RailEnv) -> bool:
    """A new RailEnv needs a reset first. So does one loaded from an old save, whose waiting trains stand on the map."""
    if env.rail is None or env.dones is None:
        return False
    is_misplaced = any(agent.state.is_off_map_state() and agent.current_configuration for agent in env.agents)
    return env._max_episode_steps is not None or not is_misplaced
