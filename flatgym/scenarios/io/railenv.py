"""From a RailEnv to an Instance, and back."""

import copy
import random
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from flatland.core.effects_generator import EffectsGenerator, MultiEffectsGeneratorWrapped
from flatland.core.env_observation_builder import DummyObservationBuilder
from flatland.envs import malfunction_generators as malfunction
from flatland.envs.malfunction_effects_generators import MalfunctionEffectsGenerator
from flatland.envs.rail_env import RailEnv
from flatland.envs.rail_grid_transition_map import RailGridTransitionMap
from flatland.envs.rail_trainrun_data_structures import Waypoint
from flatland.envs.record_steps_effects_generator import RecordStepsEffectsGenerator
from flatland.envs.rewards import DefaultRewards, DelayRewards, ECML2026Rewards
from flatland.envs.step_utils.speed_counter import SpeedCounter
from flatland.envs.timetable_utils import Line, Timetable

from flatgym.core.jit import NONE, UNREACHABLE
from flatgym.rail.network import Network
from flatgym.scenarios.config import MAX_STEPS
from flatgym.scenarios.generation import flatland_breakdowns
from flatgym.scenarios.instance import Instance, Malfunctions, Penalties, Stop, Train

_PLAIN_REWARDS = (DefaultRewards, ECML2026Rewards, DelayRewards)
_PLAIN_MALFUNCTIONS = (malfunction.ParamMalfunctionGen, malfunction.NoMalfunctionGen, malfunction.FileMalfunctionGen)


def public_instance(env: RailEnv) -> Instance:
    """What a dispatcher may know of a reset RailEnv: nothing of its random state."""
    network = Network(env.rail.grid, env.resource_map.level_free_positions)
    trains = tuple(_read_train(network, agent) for agent in env.agents)
    penalties = Penalties()
    if isinstance(env.rewards, DefaultRewards):
        penalties = Penalties(*(float(getattr(env.rewards, name)) for name in Penalties._fields))
    return Instance(network, trains, _time(env._max_episode_steps, UNREACHABLE), penalties=penalties)


def read_rail_env(env: RailEnv) -> Instance:
    """The episode that a reset RailEnv is about to play. The RailEnv is left as it is."""
    instance = public_instance(env)
    if unsupported := _unsupported(env, instance):
        return replace(instance, unsupported=unsupported)
    generator = next(iter(_malfunction_generators(env)), None)
    if generator is None:
        return instance
    process = Malfunctions(*generator.get_process_data())
    if isinstance(generator, _ScriptedBreakdowns):
        return replace(instance, malfunctions=process, breakdowns=generator.breakdowns)
    dice, cache = copy.deepcopy(env.np_random), (generator._cached_rand, generator._rand_idx)
    breakdowns = flatland_breakdowns(process, dice, len(instance.trains), instance.step_limit, *cache)
    return replace(instance, malfunctions=process, breakdowns=breakdowns)


def reset_rail_env(env: RailEnv, seed: int) -> None:
    """Reset a RailEnv so that a seed gives one episode, however it was used before."""
    for effect in _effects(env):
        generator = getattr(effect, "malfunction_generator", None) or getattr(effect, "_malfunction_generator", None)
        if isinstance(generator, malfunction.ParamMalfunctionGen):
            malfunction.ParamMalfunctionGen.__init__(generator, generator.MFP)
        if isinstance(generator, _ScriptedBreakdowns):
            generator.trial = 0
        if hasattr(effect, "_num_malfunctions"):
            effect._num_malfunctions = 0
    for history in ("arrivals", "departures", "states"):
        getattr(getattr(env.rewards, "_proxy", env.rewards), history, {}).clear()
    for agent in env.agents:  # a loaded RailEnv takes its new trains' top speeds from these trains' present ones
        agent.speed_counter = SpeedCounter(agent.speed_counter.max_speed)
    grid, level_free = () if env.rail is None else env.rail.grid, env.resource_map.level_free_positions
    env.num_resets = 0
    env.reset(random_seed=seed)
    if not env.resource_map.level_free_positions and np.array_equal(grid, env.rail.grid):
        env.resource_map.level_free_positions = level_free  # Flatland forgets them when it resets a loaded map


def copy_rail_env(env: RailEnv, memo: dict) -> RailEnv:
    """A deep copy. Left to itself, it would go through the effects' `__getstate__`, which drops their settings."""
    effects = _effects(env, with_groups=True)
    memo.update({id(effect): object.__new__(type(effect)) for effect in effects})
    for effect in effects:
        vars(memo[id(effect)]).update(copy.deepcopy(vars(effect), memo))
    return copy.deepcopy(env, memo)


def to_rail_env(instance: Instance) -> RailEnv:
    """A reset RailEnv that plays the instance: its origin if it has one, or else a new one."""
    if instance.origin is not None and (origin := instance.origin()) is not None:
        return origin
    height, width = instance.network.grid.shape
    givens, callers_state = _Givens(instance), random.getstate()
    env = RailEnv(
        width,
        height,
        rail_generator=givens.rail,
        line_generator=givens.lines,
        timetable_generator=givens.timetable,
        number_of_agents=len(instance.trains),
        obs_builder_object=DummyObservationBuilder(),
        malfunction_generator=_ScriptedBreakdowns(instance),
        rewards=DefaultRewards(*instance.penalties),
        random_seed=0,
    )
    random.setstate(callers_state)  # a RailEnv seeds Python's global generator
    env.reset()
    return env


def _time(value: Any, default: int) -> int:
    return default if value is None else int(min(value, UNREACHABLE))


def _read_train(network: Network, agent: Any) -> Train:
    def nodes(places: Any) -> tuple[int, ...]:
        found = {network.node((tuple(cell), heading)) for cell, heading in places if heading is not None}
        return tuple(sorted(found - {NONE}))

    windows = zip(agent.waypoints_earliest_departure[1:-1], agent.waypoints_latest_arrival[1:-1], strict=False)
    stops = tuple(
        Stop(nodes((way.position, way.direction) for way in platforms), _time(leaves, 0), _time(due, UNREACHABLE))
        for platforms, (leaves, due) in zip(agent.waypoints[1:-1], windows, strict=False)
    )
    (row, column), heading = agent.initial_configuration
    speed, top_speed = Fraction(agent.speed_counter.speed), Fraction(agent.speed_counter.max_speed)
    return Train(
        start=((int(row), int(column)), int(heading)),
        targets=nodes(agent.targets),
        speed=top_speed,
        earliest_departure=_time(agent.earliest_departure, 0),
        latest_arrival=_time(agent.latest_arrival, UNREACHABLE),
        stops=stops,
        start_speed=None if speed == top_speed else speed,
    )


def _effects(env: RailEnv, with_groups: bool = False) -> list[Any]:
    found, pending = [], [env.effects_generator]
    while pending:
        effect = pending.pop()
        is_group = type(effect) is MultiEffectsGeneratorWrapped
        if is_group:
            pending += effect.effects_generators
        if with_groups or not is_group:
            found.append(effect)
    return found


def _malfunction_generators(env: RailEnv) -> list[Any]:
    return [effect.malfunction_generator for effect in _effects(env) if type(effect) is MalfunctionEffectsGenerator]


def _unsupported(env: RailEnv, instance: Instance) -> str | None:
    """Why the compiled engine could not match this RailEnv step for step."""
    for effect in _effects(env):
        is_empty = type(effect) is EffectsGenerator and not any(vars(effect).values())
        if not is_empty and type(effect) not in (MalfunctionEffectsGenerator, RecordStepsEffectsGenerator):
            return f"the effects generator {type(effect).__name__}"
    generators = _malfunction_generators(env)
    known = (*_PLAIN_MALFUNCTIONS, _ScriptedBreakdowns)
    obstacles = {
        f"the RailEnv subclass {type(env).__name__}": type(env) is not RailEnv,
        f"the rewards {type(env.rewards).__name__}": type(env.rewards) not in _PLAIN_REWARDS,
        "a custom malfunction generator": len(generators) > 1 or any(type(g) not in known for g in generators),
        "gradual acceleration or braking": env.acceleration_delta < 1 or env.braking_delta > -1,
        "trains that stay on the map at their target": not env.remove_agents_at_target,
        f"an episode with no step limit, or one above {MAX_STEPS:,}": instance.step_limit > MAX_STEPS,
        "methods replaced on the RailEnv": any(callable(getattr(RailEnv, name, None)) for name in vars(env)),
        "an episode that has already begun": env._elapsed_steps > 0,
        "cells with more than two exits": not instance.network.is_regular,
    }
    return next((obstacle for obstacle, present in obstacles.items() if present), None)


class _Givens:
    """Flatland's three generators for one fixed instance. Methods, unlike closures, can be pickled."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance

    def rail(self, width: int, height: int, *_: Any) -> tuple[RailGridTransitionMap, dict]:
        network = self.instance.network
        rail = RailGridTransitionMap(width, height, grid=network.grid.copy())
        return rail, {"level_free_positions": set(network.level_free)}

    def lines(self, *_: Any) -> Line:
        trains, place = self.instance.trains, self.instance.network.place
        calls = [[*(stop.platforms for stop in train.stops), train.targets] for train in trains]
        waypoints = {
            handle: [[Waypoint(*train.start)], *([Waypoint(*place(node)) for node in call] for call in calls[handle])]
            for handle, train in enumerate(trains)
        }
        return Line(waypoints, [train.speed for train in trains])

    def timetable(self, agents: list[Any], *_: Any) -> Timetable:
        trains, place = self.instance.trains, self.instance.network.place
        for agent, train in zip(agents, trains, strict=True):  # a Line cannot say either of these
            agent.targets = {place(node) for node in train.targets}
            if train.start_speed is not None:
                agent.speed_counter = SpeedCounter(train.start_speed, train.speed)
        return Timetable(
            [[train.earliest_departure, *(stop.earliest_departure for stop in train.stops), None] for train in trains],
            [[None, *(stop.latest_arrival for stop in train.stops), train.latest_arrival] for train in trains],
            self.instance.step_limit,
        )


class _ScriptedBreakdowns:
    """A Flatland malfunction generator that deals out an instance's breakdowns."""

    def __init__(self, instance: Instance) -> None:
        self.process, self.breakdowns, self.trial = instance.malfunctions, instance.breakdowns, 0
        trials = (self.breakdowns["time"] - 1) * len(instance.trains) + self.breakdowns["train"] + 1
        # Reversed, as the first of two breakdowns in one step is the one that counts.
        self.durations = dict(zip(trials[::-1].tolist(), self.breakdowns["duration"][::-1].tolist(), strict=True))

    def generate(self, _: Any) -> malfunction.Malfunction | None:
        self.trial += 1
        return malfunction.Malfunction(self.durations[self.trial]) if self.trial in self.durations else None

    def get_process_data(self) -> malfunction.MalfunctionProcessData:
        return malfunction.MalfunctionProcessData(*self.process)
