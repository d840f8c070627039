"""Simulator steps a second, as ratios within one run.

python benchmarks/speed.py [environments] [functions] [threads] [--scenario NAME] [--seconds S] [--rounds N]

All rows play the same few instances to their end under random allowed actions; the vector env goes on to others too.
The environments' resets count, and choosing the actions does not. The bare engine and the RailEnv replay recorded
actions. Flatland's tree is too slow for whole episodes, so it is built in every 20th step, and those steps are timed.
Times are processor time, but by the clock for `threads`, which needs two idle cores.
A machine's speed drifts, so each part is run several times. Speeds and ratios are the medians of those rounds.
"""

import argparse
import sys
import time
from dataclasses import replace
from statistics import median
from typing import NamedTuple

import numba
import numpy as np
from flatland.envs.observations import TreeObsForRailEnv
from flatland.envs.predictions import ShortestPathPredictorForRailEnv

import flatgym
from flatgym.core.errors import pick
from flatgym.core.jit import NONE
from flatgym.engines.engine import CompiledEngine
from flatgym.episode.dispatcher import Dispatcher
from flatgym.scenarios.io.railenv import to_rail_env
from flatgym.scenarios.sources import open_source

MAPS = 4  # the run need not generate a whole pool of maps
SEEDS = range(6)
EPISODES_IN_A_VECTOR = 32
TREE_PERIOD = 20


class Stopwatch:
    def __init__(self, clock=time.process_time):
        self.clock, self.seconds, self.steps = clock, 0.0, 0

    @property
    def speed(self):
        return self.steps / self.seconds

    def __call__(self, function, *arguments, **keywords):
        began = self.clock()
        result = function(*arguments, **keywords)
        self.seconds += self.clock() - began
        return result


class Row(NamedTuple):
    ours: str
    speed: float
    against: str
    peer_speed: float
    target: float | None = None


def random_choices(masks, random):
    return (masks * random.random(masks.shape)).argmax(axis=1)


def record_episode(instance):
    """Flatland's actions in each step of an episode under random allowed choices."""
    engine, random, steps = CompiledEngine(instance), np.random.default_rng(0), []
    dispatcher = Dispatcher(engine.world, "cpr")
    statuses = dispatcher.dispatch.statuses
    while not engine.over:
        while dispatcher.next_round() != NONE:
            statuses["choice"] = random_choices(statuses["mask"], random)
        steps.append(dispatcher.dispatch.actions.copy())
        engine.step(steps[-1])
    return steps


def rail_env_speeds(episodes):
    """Without an observation, and with the depth-3 tree and its usual predictor."""
    bare, with_tree = Stopwatch(), Stopwatch()
    for instance, steps in episodes:
        env = to_rail_env(instance)
        nothing, tree = env.obs_builder, TreeObsForRailEnv(3, ShortestPathPredictorForRailEnv(30))
        tree.reset(env)
        tree.get_many(env.get_agent_handles())  # the first call also makes the distance maps
        for step, actions in enumerate(steps):
            env.obs_builder, timed = (tree, with_tree) if step % TREE_PERIOD == TREE_PERIOD // 2 else (nothing, bare)
            timed(env.step, dict(enumerate(actions.tolist())))
            timed.steps += 1
    return bare.speed, with_tree.speed


def engine_speed(episodes, seconds):
    def replay(engine, steps):
        for actions in steps:
            engine.step(actions)

    timed = Stopwatch()
    while timed.seconds < seconds:
        for instance, steps in episodes:
            timed(replay, CompiledEngine(instance), steps)
            timed.steps += len(steps)
    return timed.speed


def play(env, seed, timed, most_steps=sys.maxsize):
    """One episode of a parallel env."""
    random = np.random.default_rng(seed)
    observations, infos = timed(env.reset, seed=seed)
    while env.agents and next(iter(infos.values()))["time"] < most_steps:
        choices = random_choices(np.array([observations[agent]["action_mask"] for agent in env.agents]), random)
        observations, *_, infos = timed(env.step, dict(zip(env.agents, choices.tolist(), strict=True)))
    timed.steps += next(iter(infos.values()))["time"]


def parallel_speed(scenario, seconds, seeds=SEEDS, **settings):
    env, timed = flatgym.parallel_env(scenario, **settings), Stopwatch()
    play(env, 0, Stopwatch(), most_steps=20)  # loads the kernels
    while timed.seconds < seconds:
        for seed in seeds:
            play(env, seed, timed)
    return timed.speed


def vector_speed(scenario, seconds, size=EPISODES_IN_A_VECTOR, clock=time.process_time, **settings):
    """It goes on until as many episodes have ended as run side by side, so that every phase of an episode counts."""
    env, random = flatgym.vector_env(size, scenario, **settings), np.random.default_rng(0)
    env.reset(seed=0)
    timed, steps, ended = Stopwatch(clock), 0, 0
    observations, infos = timed(env.reset, seed=0)
    while timed.seconds < seconds or ended < env.num_envs:
        observations, _, terminated, truncated, infos = timed(
            env.step, random_choices(observations["action_mask"], random)
        )
        steps += infos["time"][terminated | truncated].sum()
        ended += (terminated | truncated).sum()
    return (steps + infos["time"][~(terminated | truncated)].sum()) / timed.seconds


def small_pool(name):
    """A suite test's settings on a few maps, all of them generated by now."""
    scenario = replace(open_source(name).scenario, maps=MAPS)
    source = open_source(scenario)
    for seed in range(8 * MAPS):
        source.draw(seed)
    return scenario


def environments(scenario, seconds):
    """Against plain flatland-rl."""
    episodes = [(instance, record_episode(instance)) for instance in map(open_source(scenario).draw, SEEDS)]
    bare, tree = zip(("`RailEnv.step`", "`RailEnv`, depth-3 tree"), rail_env_speeds(episodes), strict=True)

    def parallel(target=None, **settings):
        label = "".join(f", {name} `{value}`" for name, value in settings.items())
        return Row(f"`parallel_env`{label}", parallel_speed(scenario, seconds, **settings), *tree, target)

    yield Row("compiled engine, no observation", engine_speed(episodes, seconds), *bare, 200)
    yield Row(f"`vector_env` of {EPISODES_IN_A_VECTOR}", vector_speed(scenario, seconds), *tree, 800)
    yield parallel(250)
    yield parallel(250, observe="deciding")
    for engine in ("compiled", "flatland"):  # our `tree` of depth 2 has three levels of sections, as theirs of 3 has
        speed = parallel_speed(scenario, seconds, observation="tree", engine=engine)
        yield Row(f"`parallel_env`, `tree` of the same depth, engine `{engine}`", speed, *tree)
    yield from (parallel(observation=observation) for observation in ("pairwise", "conflicts", "graph"))
    yield parallel(mask="slots")


def look(state, train):
    """A small observation of a user's own."""
    me, due = state.trains[train], state.timetable[train].latest_arrival
    slack = (due - me.earliest_arrival) / state.step_limit
    return np.array([state.time / state.step_limit, me.speed, slack, len(state.offers.nodes_of(0))], np.float32)


def functions(scenario, seconds):
    """A user's own observation, against the smallest built-in one."""
    peer = "`binary_tree`, depth 0", vector_speed(scenario, seconds, observation_options={"depth": 0})
    yield Row("`vector_env`, numba function", vector_speed(scenario, seconds, observation=numba.njit(look)), *peer, 0.8)
    yield Row("`vector_env`, Python function", vector_speed(scenario, seconds, observation=look), *peer, 0.2)


def threads(scenario, seconds):
    """A step of few episodes is over before a second thread has done much."""
    for size, target in ((EPISODES_IN_A_VECTOR, None), (256, 1.7)):
        one, two = (vector_speed(scenario, seconds, size, time.perf_counter, threads=count) for count in (1, 2))
        yield Row(f"`vector_env` of {size}, 2 threads", two, "1 thread", one, target)


PARTS = {part.__name__: part for part in (environments, functions, threads)}


def print_row(rounds):
    row, ratios = rounds[0], [one.speed / one.peer_speed for one in rounds]
    speed, peer_speed = median(one.speed for one in rounds), median(one.peer_speed for one in rounds)
    digits = 0 if median(ratios) > 10 else 2
    ratio, least, most = (f"{statistic(ratios):,.{digits}f}" for statistic in (median, min, max))
    cells = row.ours, f"{speed:,.0f}", row.against, f"{peer_speed:,.1f}", ratio, f"{least} to {most}", row.target or ""
    print("|", *(f"{cell} |" for cell in cells), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", type=lambda name: pick(PARTS, name, "part"), help=", ".join(PARTS))
    parser.add_argument("--scenario", default="flatland3/4")
    parser.add_argument("--seconds", type=float, default=1.0, help="at least, for each row")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    scenario = small_pool(arguments.scenario)
    print(f"{arguments.scenario}, {scenario.trains} trains; `binary_tree` and `cpr` unless a row says otherwise\n")
    print("| Ours | Steps a second | Against | Steps a second | Ratio | Range | Target |\n" + "|---" * 7 + "|")
    for part in arguments.parts or PARTS.values():
        for rounds in zip(*(list(part(scenario, arguments.seconds)) for _ in range(arguments.rounds)), strict=True):
            print_row(rounds)


if __name__ == "__main__":
    main()
