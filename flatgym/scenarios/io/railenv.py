"""From a RailEnv to an Instance, and back."""

import copy
import math
import random
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from flatland.core.effects_generator import make_multi_effects_generator
from flatland.core.env_observation_builder import DummyObservationBuilder
from flatland.envs.malfunction_generators import ParamMalfunctionGen
from flatland.envs.rail_env import RailEnv
from flatland.envs.rail_grid_transition_map import RailGridTransitionMap
from flatland.envs.rail_trainrun_data_structures import Waypoint
from flatland.envs.rewards import BaseDefaultRewards, DefaultRewards
from flatland.envs.step_utils import states
from flatland.envs.step_utils.malfunction_handler import MalfunctionHandler
from flatland.envs.step_utils.speed_counter import SpeedCounter
from flatland.envs.timetable_utils import Line, Timetable

from flatgym.core.errors import FlatgymError
from flatgym.core.jit import NONE, UNREACHABLE
from flatgym.rail.network import Network
from flatgym.scenarios.instance import DONE, Instance, Penalties, Stop, Train, TrainState, Visits, read_time
from flatgym.scenarios.io.railenv_effects import (
    ScriptedBreakdowns,
    UnrecognisedError,
    all_effects,
    build_effect,
    generator_of,
    read_effects,
)
from flatgym.scenarios.io.recognition import has_plain_rewards, recognise

_HISTORIES = ("arrivals", "departures", "states")  # what Flatland's rewards remember of each train
_FINEST = 10**6  # denominator of a change in speed


def public_instance(env: RailEnv) -> Instance:
    """What a dispatcher may know of a RailEnv at its present step: nothing of its random state."""
    network, rewards = Network(env.rail.grid, env.resource_map.level_free_positions), itemised_rewards(env)
    trains = tuple(_read_train(network, agent) for agent in env.agents)
    found = tuple(_read_state(network, *pair, rewards) for pair in zip(env.agents, trains, strict=True))
    return Instance(
        network,
        trains,
        math.ceil(read_time(env._max_episode_steps, UNREACHABLE)),
        penalties=Penalties(*(float(getattr(rewards, name)) for name in Penalties._fields if rewards)),
        time=int(env._elapsed_steps),
        states=found if any(state != TrainState() for state in found) else (),
        acceleration=_speed_change(env.acceleration_delta),
        braking=_speed_change(-env.braking_delta),
        custom_rewards=None if has_plain_rewards(env) else type(env.rewards).__name__,
    )


def read_rail_env(env: RailEnv) -> Instance:
    """The episode that a RailEnv is about to play, from its present step. The RailEnv is left as it is."""
    instance = public_instance(env)
    try:
        effects, script = read_effects(env)
        recognise(env, instance)
    except UnrecognisedError as part:
        return replace(instance, unsupported=str(part))
    state: Any = env.np_random.get_state()
    if script is None:
        return instance.with_effects(effects, state)
    scripted = replace(instance, malfunctions=script.process, breakdowns=script.breakdowns)
    return replace(scripted, effects=tuple(effects), random_state=state)


def itemised_rewards(env: RailEnv) -> Any:
    """The `BaseDefaultRewards` that holds the RailEnv's penalties and its trains' visits, or None."""
    rewards = getattr(env.rewards, "_proxy", env.rewards)
    return rewards if isinstance(rewards, BaseDefaultRewards) else None


def set_penalties(env: RailEnv, penalties: Penalties) -> None:
    """Give the RailEnv new rewards, which remember the stops served so far."""
    old, env.rewards = itemised_rewards(env), DefaultRewards(*penalties)
    for history in _HISTORIES if old else ():
        setattr(env.rewards._proxy, history, getattr(old, history))


def reset_rail_env(env: RailEnv, seed: int) -> None:
    """Reset a RailEnv so that a seed gives one episode, however it was used before."""
    for effect in all_effects(env.effects_generator):
        generator = generator_of(effect)
        if isinstance(generator, ParamMalfunctionGen):
            generator._cached_rand = generator._cached_broken = generator._cached_random_state = None
            generator._rand_idx = 0
        if isinstance(generator, ScriptedBreakdowns):
            generator.trial = 0
        if hasattr(effect, "_num_malfunctions"):
            effect._num_malfunctions = 0
    for history in _HISTORIES:
        getattr(getattr(env.rewards, "_proxy", env.rewards), history, {}).clear()
    for agent in env.agents:  # a loaded RailEnv takes its new trains' top speeds from these trains' present ones
        agent.speed_counter = SpeedCounter(agent.speed_counter.max_speed)
    grid, level_free = () if env.rail is None else env.rail.grid, env.resource_map.level_free_positions
    env.num_resets = 0
    env.reset(random_seed=seed)
    if not env.resource_map.level_free_positions and np.array_equal(grid, env.rail.grid):
        env.resource_map.level_free_positions = level_free  # Flatland forgets them when it resets a loaded map


def copy_rail_env(env: RailEnv, memo: dict) -> RailEnv:
    """A deep copy. Left to itself, it would go through some parts' `__getstate__`, which drops attributes."""
    parts = [*all_effects(env.effects_generator), *(agent.speed_counter for agent in env.agents)]
    memo.update({id(part): object.__new__(type(part)) for part in parts})
    for part in parts:
        vars(memo[id(part)]).update(copy.deepcopy(vars(part), memo))
    return copy.deepcopy(env, memo)


def to_rail_env(instance: Instance) -> RailEnv:
    """A RailEnv that stands ready to play the instance: its origin if it has one, or else a new one."""
    if instance.origin is not None and (origin := instance.origin()) is not None:
        return origin
    height, width = instance.network.grid.shape
    generators, callers_state = _Generators(instance), random.getstate()
    env = RailEnv(
        width,
        height,
        rail_generator=generators.rail,
        line_generator=generators.lines,
        timetable_generator=generators.timetable,
        number_of_agents=len(instance.trains),
        obs_builder_object=DummyObservationBuilder(),
        malfunction_generator=ScriptedBreakdowns(instance),
        rewards=DefaultRewards(*instance.penalties),
        acceleration_delta=instance.acceleration,
        braking_delta=-instance.braking,
        random_seed=0,
    )
    random.setstate(callers_state)  # a RailEnv seeds Python's global generator
    env.reset()
    if instance.effects:
        effects = map(build_effect, instance.effects)
        env.effects_generator = make_multi_effects_generator(*effects, env.effects_generator)
        env.np_random.set_state(instance.random_state)
    env._elapsed_steps = instance.time
    for agent, state in zip(env.agents, instance.states, strict=False):
        _write_state(env, instance.network, agent, state)
    return env


def _speed_change(delta: Any) -> Fraction:
    if delta >= 1:
        return Fraction(1)
    return min(Fraction(max(delta, 0)).limit_denominator(_FINEST), Fraction(_FINEST - 1, _FINEST))


def _read_train(network: Network, agent: Any) -> Train:
    def nodes(places: Any) -> tuple[int, ...]:
        found = {network.node((tuple(cell), heading)) for cell, heading in places if heading is not None}
        return tuple(sorted(found - {NONE}))

    windows = zip(agent.waypoints_earliest_departure[1:-1], agent.waypoints_latest_arrival[1:-1], strict=False)
    stops = tuple(
        Stop(nodes((way.position, way.direction) for way in call), read_time(leaves, 0), read_time(due, UNREACHABLE))
        for call, (leaves, due) in zip(agent.waypoints[1:-1], windows, strict=False)
    )
    (row, column), heading = agent.initial_configuration
    speed, top_speed = Fraction(agent.speed_counter.speed), Fraction(agent.speed_counter.max_speed)
    return Train(
        start=((int(row), int(column)), int(heading)),
        targets=nodes(agent.targets),
        speed=top_speed,
        earliest_departure=read_time(agent.earliest_departure, 0),
        latest_arrival=read_time(agent.latest_arrival, UNREACHABLE),
        stops=stops,
        start_speed=None if speed == top_speed else speed,
    )


def _read_state(network: Network, agent: Any, train: Train, rewards: Any) -> TrainState:
    node = NONE
    if agent.state.is_on_map_state():
        node = NONE if agent.current_configuration is None else network.node(agent.current_configuration)
        if node == NONE:
            raise FlatgymError(f"train {agent.handle} is {agent.state.name}, but is not placed along a track")
    # The histories are defaultdicts, which an index would change.
    arrivals, departures, seen = (getattr(rewards, name, {}).get(agent.handle, {}) for name in _HISTORIES)
    visits = {}
    for platform in (platform for stop in train.stops for platform in stop.platforms):
        place = network.place(platform)
        if place in arrivals or place in departures or place in seen:
            halted = states.TrainState.STOPPED in seen.get(place, ())
            visits[platform] = Visits(tuple(arrivals.get(place, ())), tuple(departures.get(place, ())), halted)
    handler, arrival = agent.malfunction_handler, NONE if agent.arrival_time is None else agent.arrival_time
    malfunction = math.ceil(handler.malfunction_down_counter), handler.num_malfunctions
    return TrainState(int(agent.state), node, Fraction(agent.speed_counter.distance), *malfunction, arrival, visits)


def _write_state(env: RailEnv, network: Network, agent: Any, state: TrainState) -> None:
    agent.state_machine.set_state(states.TrainState(state.state))
    agent.speed_counter._distance = state.progress
    agent.malfunction_handler = MalfunctionHandler(state.repair, state.breakdowns)
    if state.node != NONE:
        agent.current_configuration = agent.old_configuration = network.place(state.node)
        env.agent_positions[agent.current_configuration[0]] = agent.handle
    if state.state == DONE:
        agent.arrival_time, agent.target_configuration = state.arrival, min(agent.targets)
        env.dones[agent.handle] = True
    arrivals, departures, seen = (getattr(env.rewards._proxy, name)[agent.handle] for name in _HISTORIES)
    for node, visits in state.visits.items():
        place = network.place(node)
        departures[place] = list(visits.departures)
        if visits.arrivals:
            arrivals[place] = list(visits.arrivals)
        if visits.halted:
            seen[place].add(states.TrainState.STOPPED)


class _Generators:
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
