"""Whether a RailEnv is plain flatland-rl in every part that bears on a step. Only then may the twin stand in for it."""

import functools
import inspect
import math
import sys
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
from flatland.core.grid.grid_resource_map import GridResourceMap
from flatland.envs.agent_chains import MotionCheck
from flatland.envs.agent_utils import EnvAgent
from flatland.envs.grid.distance_map import DistanceMap
from flatland.envs.grid.rail_env_grid import RailEnvTransitions
from flatland.envs.rail_env import RailEnv
from flatland.envs.rail_grid_transition_map import RailGridTransitionMap
from flatland.envs.rewards import BaseDefaultRewards, BaseECML2026Rewards, DefaultRewards, DelayRewards, ECML2026Rewards
from flatland.envs.step_utils.malfunction_handler import MalfunctionHandler
from flatland.envs.step_utils.speed_counter import SpeedCounter
from flatland.envs.step_utils.state_machine import TrainStateMachine

from flatgym.core.jit import NONE, UNREACHABLE
from flatgym.scenarios.instance import Instance, TrainState
from flatgym.scenarios.io.railenv_effects import ScriptedBreakdowns, UnrecognisedError, all_effects, generator_of
from flatgym.scenarios.support import find_obstacle

_SUMMED_REWARDS = (DefaultRewards, ECML2026Rewards, DelayRewards)
_ITEMISED_REWARDS = (BaseDefaultRewards, BaseECML2026Rewards)
_FLATLANDS_IMPORTS = {"flatland", "attr", "numpy", *sys.stdlib_module_names}


def recognise(env: RailEnv, instance: Instance) -> None:
    """Raises `UnrecognisedError` unless the twin matches the RailEnv, from which `instance` was read, step for step."""
    classes: list[type] = [MotionCheck]
    for role, part, kinds in _parts(env):
        if type(part) not in kinds:
            raise UnrecognisedError(f"the {role} {type(part).__name__}")
        if replaced := _replaced_methods(part):
            raise UnrecognisedError(f"the replaced method {min(replaced)} of the {role.removesuffix(' subclass')}")
        classes.append(type(part))
    for kind in dict.fromkeys(classes):
        if patched := next(_patches(kind), None):
            raise UnrecognisedError(patched)
    if not env.remove_agents_at_target:
        raise UnrecognisedError("trains that stay on the map at their target")
    if obstacle := find_obstacle(instance) or next(_changes(env, instance), None):
        raise UnrecognisedError(obstacle)


def has_plain_rewards(env: RailEnv) -> bool:
    """Whether `Penalties` describe the RailEnv's rewards, be they summed or itemised."""
    parts = env.rewards, getattr(env.rewards, "_proxy", env.rewards)
    kinds = *_SUMMED_REWARDS, *_ITEMISED_REWARDS
    return all(type(part) in kinds and not (_replaced_methods(part) or any(_patches(type(part)))) for part in parts)


def _parts(env: RailEnv) -> Iterator[tuple[str, Any, tuple[type, ...]]]:
    """Each object that a step calls, with its role and the classes that the twin knows in that role."""
    yield "RailEnv subclass", env, (RailEnv,)
    yield "map", env.rail, (RailGridTransitionMap,)
    yield "map's transitions", env.rail.transitions, (RailEnvTransitions,)
    yield "resource map", env.resource_map, (GridResourceMap,)
    yield "distance map", env.distance_map, (DistanceMap,)
    yield "rewards", env.rewards, _SUMMED_REWARDS
    yield "rewards", env.rewards._proxy, (BaseDefaultRewards,)
    yield "random generator", env.np_random, (np.random.RandomState,)
    for effect in all_effects(env.effects_generator):  # `read_effects` has checked their classes
        yield "effects generator", effect, (type(effect),)
        if (generator := generator_of(effect)) is not None:
            yield "malfunction generator", generator, (type(generator),)
    for agent in env.agents:
        yield "train", agent, (EnvAgent,)
        yield "speed counter", agent.speed_counter, (SpeedCounter,)
        yield "state machine", agent.state_machine, (TrainStateMachine,)
        yield "malfunction handler", agent.malfunction_handler, (MalfunctionHandler,)


def _replaced_methods(part: Any) -> frozenset[str]:
    kind: type = type(part)
    return _methods(kind).intersection(getattr(part, "__dict__", ()))


def _patches(kind: type) -> Iterator[str]:
    """What has been replaced in one of Flatland's classes, or among the functions that its module calls."""
    for name in sorted(_methods(kind)):
        if _package_of(getattr(kind, name)) != "flatland":
            yield f"the replaced method {kind.__name__}.{name}"
    for name, value in vars(sys.modules[kind.__module__]).items() if _methods(kind) else ():
        if inspect.isfunction(value) and _package_of(value) not in _FLATLANDS_IMPORTS:
            yield f"the replaced function {kind.__module__}.{name}"


@functools.cache
def _methods(kind: type) -> frozenset[str]:
    """The methods and properties of a class of Flatland's. An effect's `_condition` is meant to be set."""
    if kind in (np.random.RandomState, ScriptedBreakdowns):
        return frozenset()
    names = [name for name in dir(kind) if not name.startswith("__") and name != "_condition"]
    return frozenset(name for name in names if callable(found := getattr(kind, name)) or isinstance(found, property))


def _package_of(method: Any) -> str:
    """It goes by where the code was written, as `functools.wraps` copies a function's name and module."""
    method = method.fget if isinstance(method, property) else getattr(method, "__func__", method)
    if isinstance(method, functools._lru_cache_wrapper):
        return _package_of(method.__wrapped__)
    module = method.__globals__["__name__"] if inspect.isfunction(method) else getattr(method, "__module__", None)
    return str(module or getattr(method, "__objclass__", type(None)).__module__).partition(".")[0]


def _changes(env: RailEnv, instance: Instance) -> Iterator[str]:
    """Data that Flatland's own generators and steps would not have left."""
    for handle, state in enumerate(instance.states if instance.time == 0 else ()):
        if state._replace(visits={}) != TrainState():
            yield f"train {handle}, which was {'given a malfunction' if state.repair else 'placed or moved'} by hand"
    if env._max_episode_steps != instance.step_limit or env._elapsed_steps != instance.time:
        yield "a step limit that is not a whole number"
    if not all(map(math.isfinite, instance.penalties)):
        yield "rewards that are not finite"
    if type(env.np_random._bit_generator) is not np.random.MT19937:
        yield "a random generator other than the Mersenne Twister"
    if any(type(cell) is not tuple for cell in env.resource_map.level_free_positions):
        yield "level-free crossings that are not given as tuples"
    for handle, agent in enumerate(env.agents):
        if not _is_plain_train(agent, handle, instance):
            yield f"the changes to train {handle}"
    if not _caches_agree(env, instance):
        yield "a map, trains or targets that were changed after the reset"


def _is_plain_train(agent: Any, handle: int, instance: Instance) -> bool:
    network, counter = instance.network, agent.speed_counter
    start, *stops, targets = [[(way.position, way.direction) for way in call] for call in agent.waypoints]
    platforms = [place for stop in stops for place in stop]
    is_off_map = not agent.state.is_on_map_state()
    return (
        agent.handle == handle
        and start == [agent.initial_configuration]
        and set(targets) <= set(agent.targets)  # a line with stops names only one heading of its target
        and all(type(cell) is tuple for cell, _ in (*platforms, *agent.targets))
        and all(heading is not None and network.node((cell, heading)) != NONE for cell, heading in platforms)
        and None not in (agent.earliest_departure, agent.latest_arrival)
        and is_off_map == (agent.current_configuration is None)
        and all(isinstance(part, int | Fraction) for part in (counter.speed, counter.max_speed, counter.distance))
        and 0 <= counter.speed <= counter.max_speed <= 1
        and agent.malfunction_handler.malfunction_down_counter % 1 == 0
    )


def _caches_agree(env: RailEnv, instance: Instance) -> bool:
    """Flatland remembers transitions and distances, and goes on using them after the grid or a target has changed."""
    network, nodes, known = instance.network, instance.network.nodes, env.distance_map
    if known.rail is not env.rail or list(map(id, known.agents)) != list(map(id, env.agents)):
        return False
    track = network.grid > 0  # a cell that was cleared lies beside one that was not
    near = np.any([np.roll(track, shift, axis) for shift in (-1, 0, 1) for axis in (0, 1)], axis=0)
    if [env.rail.get_full_transitions(*cell) for cell in np.argwhere(near).tolist()] != network.grid[near].tolist():
        return False
    if known.distance_map is None or (known.reset_was_called and known.agents_previous_computation is not None):
        return True  # Flatland will compute them anew
    if np.shape(known.distance_map) != (len(env.agents), *network.grid.shape, 4):
        return False
    for handle, train in enumerate(instance.trains):
        theirs, ours = known.distance_map[handle], network.distances((train.targets,))
        at_nodes = np.minimum(theirs[nodes["row"], nodes["column"], nodes["heading"]], UNREACHABLE)
        if not np.array_equal(at_nodes, ours) or np.isfinite(theirs).sum() != (ours < UNREACHABLE).sum():
            return False
    return True
