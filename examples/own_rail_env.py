"""Wrap a RailEnv of your own: all at once, and then one wrapper at a time. It needs no extra.

python examples/own_rail_env.py
"""

from flatland.envs.line_generators import sparse_line_generator
from flatland.envs.rail_env import RailEnv
from flatland.envs.rail_generators import sparse_rail_generator
from pettingzoo import ParallelEnv

import flatgym
from flatgym.wrappers import Choices, DecisionsOnly, EpisodeStatistics, FiveActionEnv, Mask, Observe


def my_rail_env() -> RailEnv:
    rails, lines = sparse_rail_generator(max_num_cities=3), sparse_line_generator({1.0: 0.5, 0.5: 0.5})
    return RailEnv(30, 30, rail_generator=rails, line_generator=lines, number_of_agents=6)


def play(env: ParallelEnv) -> str:
    """Each train takes the first choice that its mask allows: left, else right, else stop."""
    env = EpisodeStatistics(env)
    observations, infos = env.reset(seed=1)
    while env.agents:
        actions = {agent: observations[agent]["action_mask"].argmax() for agent in env.agents}
        observations, _rewards, _terminations, _truncations, infos = env.step(actions)
    statistics = next(iter(infos.values()))["statistics"]
    return "score {score:.3f}, arrived {arrived:.0%}, deadlocked {deadlocked:.0%}".format(**statistics)


if __name__ == "__main__":
    whole = flatgym.parallel_env(my_rail_env(), observation="tree", mask="cpr", observe="deciding")
    print("parallel_env:", play(whole))
    print("wrappers:", play(Observe(Mask(DecisionsOnly(Choices(FiveActionEnv(my_rail_env()))), "cpr"), "tree")))
