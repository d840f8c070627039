"""Plays the compiled engine beside plain flatland-rl under random raw actions, and counts what the play covered."""

import contextlib
import math
import sys
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
from flatland.core.effects_generator import find_all_effects_generators
from flatland.envs.malfunction_effects_generators import ConditionalMalfunctionEffectsGenerator
from flatland.envs.persistence import RailEnvPersister
from flatland.envs.rail_env_action import RailEnvActions
from flatland.envs.rewards import DefaultRewards, ECML2026Rewards
from flatland.envs.step_utils.states import TrainState

from flatgym.core.jit import NONE
from flatgym.engines.engine import CompiledEngine, FlatlandEngine
from flatgym.engines.metrics import CAUSES
from flatgym.scenarios.io.railenv import read_rail_env
from flatgym.scenarios.sources import open_source
from support.rail_envs import (
    CELL_TYPES,
    conditional_malfunctions,
    delays_at_stops,
    headings_of,
    reset,
    ring_env,
    sparse_env,
    tangle_env,
)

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
    "broke down at a stop",
]
KINDS = [  # of episode
    "DefaultRewards",
    "ECML2026Rewards",
    "with delays at stops",
    "with other conditional malfunctions",
    "resumed from a RailEnv",
    "resumed from a save",
]
_COMPARED = ["node", "state", "speed", "progress", "repair", "breakdowns", "reward"]
PLACES = [(cell_type, heading) for cell_type in CELL_TYPES for heading in headings_of(cell_type)]


def random_env(seed, tangles=1):
    random, other = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    rewards = [DefaultRewards(), ECML2026Rewards(), DefaultRewards(*random.random(7).tolist())][seed % 3]
    effects = other.choice([delays_at_stops, conditional_malfunctions, lambda _: None], p=[0.3, 0.2, 0.5])
    options = {"rewards": rewards, "effects_generator": effects(other)}
    if seed % 50 == 49:
        env = sparse_env(seed, trains=12, size=30, cities=3, stops=seed // 50 % 2, level_free=0.5, **options)
        with contextlib.suppress(IndexError):  # Flatland cannot make a timetable for lines of unequal length
            return reset(env)
    return ring_env(random, **options) if seed % 10 == 0 else tangle_env(random, tangles, **options)


def missing(covered):
    return [what for what in (*KINDS, *EVENTS, *PLACES) if not covered[what]]


def compare_episode(seed, folder, thorough=True, tangles=1):
    """The seed's episode. Some break off, and a new twin goes on from the RailEnv or from its save in `folder`."""
    env, random = random_env(seed, tangles), np.random.default_rng([seed, 2])
    covered = Counter(["episodes", type(env.rewards).__name__, *_kinds_of_malfunction(env)])
    if random.random() < 0.3:
        covered += compare(env, seed, most_steps=random.integers(1, env._max_episode_steps), thorough=thorough)
        if env.dones["__all__"]:
            return covered
        if random.random() < 0.5 and _can_be_saved(env):
            path, penalties = folder / f"{seed}.pkl", read_rail_env(env).penalties
            RailEnvPersister.save(env, path)
            env = RailEnvPersister.load_new(path, rewards=DefaultRewards(*penalties))[0]
            instance = open_source(path).scored(penalties).resume()
            path.unlink()
            return covered + compare(env, seed, instance, thorough=thorough) + Counter(["resumed from a save"])
        covered["resumed from a RailEnv"] += 1
    return covered + compare(env, seed, thorough=thorough)


def compare(env, seed, instance=None, most_steps=math.inf, thorough=True):
    """Play a RailEnv on from its present step beside the twin, failing at the first difference.

    Returns what was covered. If `thorough`, that includes `EVENTS` and `PLACES`, and the flatland engine steps the
    RailEnv, so that its mirrored world and its losses are checked against the twin's as well.
    """
    instance = instance or read_rail_env(env)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "some trains face")
        twin = CompiledEngine(instance)
        plain = FlatlandEngine(replace(instance, origin=lambda: env)) if thorough else None
    random, covered, start = np.random.default_rng([seed, instance.time]), Counter(), env._elapsed_steps
    mix = ACTION_MIXES[random.integers(len(ACTION_MIXES))]
    places = {NONE: None} | {node: instance.network.place(node) for node in range(len(instance.network.nodes))}
    lengths, trains = twin.world.services["cell_length"].tolist(), twin.world.trains[_COMPARED]
    for actions in random.choice(5, (instance.step_limit - start, len(env.agents)), p=mix).astype(np.int8):
        if env.dones["__all__"] or env._elapsed_steps >= most_steps:
            break
        if plain:
            plain.step(actions)
        else:
            env.step(dict(enumerate(actions.tolist())))
        twin.step(actions)
        where = f"seed {seed}, step {env._elapsed_steps}"
        assert twin.over == env.dones["__all__"], where
        for agent, length, (node, *rest, reward) in zip(env.agents, lengths, trains.tolist(), strict=True):
            ours, theirs, due = (places[node], *rest), _facts(agent, length), env.rewards_dict[agent.handle]
            same = ours == theirs and math.isclose(reward, due, rel_tol=ROUNDING)
            assert same, f"{where}, train {agent.handle}: {ours}, {reward} != {theirs}, {due}"
        covered["train-steps on the map"] += int(np.count_nonzero(trains["node"] != NONE))
        covered["moves into a cell"] += int(np.count_nonzero(twin.world.trains["moved"]))
        if plain:
            assert_same_world(twin.world, plain.world, where)
            covered.update(_events(env, actions))
    if plain:
        assert_same_losses(twin, plain)
    covered["train-steps"] = (env._elapsed_steps - start) * len(env.agents)
    return covered


def assert_same_losses(one, other):
    """Two visits to a stop can cost the same, one for being late and one for leaving early. Either may be named."""
    merged = []
    for engine in (one, other):
        losses = {cause: engine.losses[cause] for cause in CAUSES}
        assert np.allclose(sum(losses.values()), -engine.world.trains["total_reward"])
        merged.append([losses.pop("late_at_stops") + losses.pop("early_departure"), *losses.values()])
    assert np.allclose(*merged)


def assert_same_world(one, other, where=""):
    assert one.clock == other.clock, where
    assert np.array_equal(one.occupant, other.occupant), where
    for field in one.trains.dtype.names:
        ours, theirs = one.trains[field], other.trains[field]
        same = np.array_equal(ours, theirs) or ("reward" in field and np.allclose(ours, theirs, ROUNDING, 0))
        assert same, f"{where}: {field} {ours} != {theirs}"


def _facts(agent, cell_length):
    """As `_COMPARED`, up to the reward."""
    counter, handler = agent.speed_counter, agent.malfunction_handler
    motion = _in_units(counter.speed, cell_length), _in_units(counter.distance, cell_length)
    malfunction = handler.malfunction_down_counter, handler.num_malfunctions
    return agent.current_configuration, agent.state.value, *motion, *malfunction


def _in_units(cells, cell_length):
    above, below = cells.as_integer_ratio()  # arithmetic on fractions is slow
    return cells * cell_length if cell_length % below else above * cell_length // below


def _conditional_effects(env):
    return find_all_effects_generators(env.effects_generator, ConditionalMalfunctionEffectsGenerator)


def _kinds_of_malfunction(env):
    is_other = [type(effect) is ConditionalMalfunctionEffectsGenerator for effect in _conditional_effects(env)]
    return {"with other conditional malfunctions" if other else "with delays at stops" for other in is_other}


def _can_be_saved(env):
    """Flatland saves a condition by its name, and so cannot load one that a function made."""
    return not any(getattr(effect._condition, "__closure__", None) for effect in _conditional_effects(env))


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
        was_halted = agent.state_machine.previous_state == TrainState.STOPPED
        happened = {
            "invalid action": env.rail.apply_action_independent(action, agent.old_configuration or place) is None,
            "put on the map by STOP": halted and agent.old_configuration is None,
            "lost a cell to another train": wanted != place and resource(wanted) in moves.values(),
            "head-on": agent.handle in env.motion_check.deadlocked,
            "halted at an intermediate stop": halted and at_stop,
            "broke down at a stop": at_stop and agent.state == TrainState.MALFUNCTION and was_halted,
            "collision penalty": env.rewards_dict[agent.handle] < 0 and not env.dones["__all__"],
        }
        yield from (event for event, did in happened.items() if did)
