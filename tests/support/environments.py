"""Small scenarios, and ways to play the environments and compare what happened."""

import numpy as np

from flatgym import DrawnTrain, Scenario, drawn_scenario

SMALL = Scenario(maps=2, trains=5, malfunction_interval=60, malfunction_duration=(2, 6))


def line(*trains, step_limit=20, breakdowns=()):
    return drawn_scenario("-A--B--C-", [DrawnTrain(*train) for train in trains], step_limit, breakdowns)


def rail_env(trains=4, **settings):
    """A user's own RailEnv, not yet reset."""
    from flatland.core.env_observation_builder import DummyObservationBuilder
    from flatland.envs.line_generators import sparse_line_generator
    from flatland.envs.malfunction_generators import MalfunctionParameters, ParamMalfunctionGen
    from flatland.envs.rail_env import RailEnv
    from flatland.envs.rail_generators import sparse_rail_generator

    return RailEnv(
        25,
        25,
        rail_generator=sparse_rail_generator(max_num_cities=2, max_rail_pairs_in_city=1),
        line_generator=sparse_line_generator({1.0: 0.5, 0.5: 0.5}),
        number_of_agents=trains,
        malfunction_generator=ParamMalfunctionGen(MalfunctionParameters(1 / 30, 2, 6)),
        obs_builder_object=DummyObservationBuilder(),
        **settings,
    )


def allowed_action(mask, random):
    """Any action that the mask allows; the last one, which stops, less often."""
    weights = mask * np.r_[np.ones(len(mask) - 1), 0.2]
    return int(np.searchsorted(weights.cumsum(), random.random() * weights.sum(), side="right"))


def play_on(env, observations, seed=0, steps=10_000):
    """The results of a parallel env's next steps, under random allowed actions."""
    random, results = np.random.default_rng(seed), []
    while env.agents and len(results) < steps:
        actions = {agent: allowed_action(observations[agent]["action_mask"], random) for agent in env.agents}
        results.append(env.step(actions))
        observations = results[-1][0]
    return results


def episode(env, seed):
    """A parallel env's reset, and then its steps."""
    start = env.reset(seed=seed)
    return [start, *play_on(env, start[0])]


def dispatch_on(env, seed=0, steps=10_000):
    """The results of a single-agent env's next steps, under random allowed actions."""
    random, results = np.random.default_rng(seed), []
    while len(results) < steps and not (results and any(results[-1][2:4])):
        results.append(env.step(allowed_action(env.unwrapped.action_masks(), random)))
    return results


def returns(steps):
    totals = {}
    for _, rewards, *_ in steps:
        for agent, reward in rewards.items():
            totals[agent] = totals.get(agent, 0.0) + reward
    return totals


def frozen(value):
    """Nested results in a form that `==` compares exactly, and quickly."""
    if isinstance(value, dict):
        return {key: frozen(item) for key, item in value.items()}
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        return [frozen(item) for item in value]
    if isinstance(value, np.ndarray):
        return value.dtype.name, value.shape, hash(value.tobytes())
    return value
