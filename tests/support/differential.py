"""Plays the compiled engine beside plain flatland-rl under random raw actions, and counts what the play covered."""

import contextlib
import math
import sys
import warnings
from collections import Counter
from dataclasses import replace
from fractions import Fraction

import numpy as np
from flatland.envs.rail_env_action import RailEnvActions
from flatland.envs.rewards import DefaultRewards, ECML2026Rewards
from flatland.envs.step_utils.states import TrainState

from flatgym.core.jit import NONE
from flatgym.engines.engine import CompiledEngine, FlatlandEngine
from flatgym.scenarios.io.railenv import read_rail_env
from support.rail_envs import CELL_TYPES, headings_of, reset, ring_env, sparse_env, tangle_env

ROUNDING = 0 if sys.version_info < (3, 12) else 1e-12  # from Python 3.12 on, the `sum` in Flatland rounds less
ACTION_MIXES = [[0.2] * 5, [0.05, 0.25, 0.35, 0.25, 0.1], [0.0, 0.3, 0.4, 0.3, 0.0]]
EVENTS = [
    *(f"state {state.name}" for state in TrainState),
    "invalid action",
    "put on the map by STOP",
    "moved in a chain",
    "moved in a ring",
    "lost a cell to another train",
    "head-on",
    "carried distance into the next cell",
    "shared a level-free crossing",
    "halted at an intermediate stop",
    "collision penalty",
    "DefaultRewards",
    "ECML2026Rewards",
]
PLACES = [(cell_type, heading) for cell_type in CELL_TYPES for heading in headings_of(cell_type)]


def random_env(seed):
    random = np.random.default_rng(seed)
    rewards = [DefaultRewards(), ECML2026Rewards(), DefaultRewards(*random.random(7).tolist())][seed % 3]
    if seed % 50 == 49:
        env = sparse_env(seed, trains=12, size=30, cities=3, stops=seed // 50 % 2, level_free=0.5, rewards=rewards)
        with contextlib.suppress(IndexError):  # Flatland cannot make a timetable for lines of unequal length
            return reset(env)
    return (ring_env if seed % 10 == 0 else tangle_env)(random, rewards=rewards)


def missing(covered):
    return [what for what in (*EVENTS, *PLACES) if not covered[what]]


def compare(env, seed, instance=None, most_steps=math.inf):
    """Play a reset RailEnv beside the twin, failing at the first difference. Returns what was covered.

    The flatland engine steps the RailEnv, so its mirrored world is checked against the twin's as well.
    """
    instance = instance or read_rail_env(env)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "some trains face")
        twin, plain = CompiledEngine(instance), FlatlandEngine(replace(instance, origin=lambda: env))
    random, covered = np.random.default_rng(seed), Counter()
    mix = ACTION_MIXES[random.integers(len(ACTION_MIXES))]
    while not env.dones["__all__"] and env._elapsed_steps < most_steps:
        actions = random.choice(5, len(env.agents), p=mix)
        plain.step(actions)
        twin.step(actions)
        where = f"seed {seed}, step {env._elapsed_steps}"
        assert twin.over == env.dones["__all__"], where
        for agent, ours in zip(env.agents, _trains(twin), strict=True):
            theirs = *_facts(agent), env.rewards_dict[agent.handle]
            same = ours[:-1] == theirs[:-1] and math.isclose(ours[-1], theirs[-1], rel_tol=ROUNDING)
            assert same, f"{where}, train {agent.handle}: {ours} != {theirs}"
        assert_same_world(twin.world, plain.world, where)
        covered.update(_events(env, actions))
        covered["train-steps"] += len(env.agents)
        covered["train-steps on the map"] += sum(agent.current_configuration is not None for agent in env.agents)
    covered[type(env.rewards).__name__] += 1
    return covered


def assert_same_world(one, other, where=""):
    assert one.clock == other.clock, where
    assert np.array_equal(one.occupant, other.occupant), where
    for field in one.trains.dtype.names:
        ours, theirs = one.trains[field], other.trains[field]
        same = np.array_equal(ours, theirs) or ("reward" in field and np.allclose(ours, theirs, ROUNDING, 0))
        assert same, f"{where}: {field} {ours} != {theirs}"


def _trains(engine):
    trains = engine.world.trains[["node", "state", "speed", "progress", "repair", "breakdowns", "reward"]].tolist()
    lengths = engine.world.services["cell_length"].tolist()
    for (node, state, speed, progress, *rest), length in zip(trains, lengths, strict=True):
        place = None if node == NONE else engine.instance.network.place(node)
        yield place, state, Fraction(speed, length), Fraction(progress, length), *rest


def _facts(agent):
    counter, handler = agent.speed_counter, agent.malfunction_handler
    malfunction = handler.malfunction_down_counter, handler.num_malfunctions
    return agent.current_configuration, agent.state.value, counter.speed, counter.distance, *malfunction


def _events(env, actions):
    """What happened in the last step, read from the RailEnv alone."""
    resource = env.resource_map.get_resource
    on_map = [agent for agent in env.agents if agent.current_configuration is not None]
    movers = [agent for agent in on_map if agent.old_configuration not in (None, agent.current_configuration)]
    moves = {resource(agent.old_configuration): resource(agent.current_configuration) for agent in movers}
    yield from (f"state {agent.state.name}" for agent in env.agents)
    for agent in movers:
        cell, heading = agent.old_configuration
        yield int(env.rail.grid[cell]), heading
        if agent.speed_counter.distance > 0:
            yield "carried distance into the next cell"
    for start, ahead in moves.items():
        if ahead in moves:
            while ahead in moves and ahead != start:
                ahead = moves[ahead]
            yield "moved in a ring" if ahead == start else "moved in a chain"
    if len({agent.current_configuration[0] for agent in on_map}) < len(on_map):
        yield "shared a level-free crossing"
    for agent in on_map:
        place, wanted = agent.current_configuration, env.temp_transition_data[agent.handle].new_configuration
        halted = agent.state == TrainState.STOPPED
        action = RailEnvActions.from_value(int(actions[agent.handle]))
        at_stop = any((way.position, way.direction) == place for stop in agent.waypoints[1:-1] for way in stop)
        happened = {
            "invalid action": env.rail.apply_action_independent(action, agent.old_configuration or place) is None,
            "put on the map by STOP": halted and agent.old_configuration is None,
            "lost a cell to another train": wanted != place and resource(wanted) in moves.values(),
            "head-on": agent.handle in env.motion_check.deadlocked,
            "halted at an intermediate stop": halted and at_stop,
            "collision penalty": env.rewards_dict[agent.handle] < 0 and not env.dones["__all__"],
        }
        yield from (event for event, did in happened.items() if did)
