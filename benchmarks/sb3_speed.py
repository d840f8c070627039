"""Training speed of one and the same Stable-Baselines3 PPO, on plain flatland-rl and on flatgym, on one core.

python benchmarks/sb3_speed.py [scenario]

On flatland-rl each train has a slot, and is asked in every simulator step, with Flatland's own flattened tree.
On flatgym each slot is an episode, and only real decisions are asked, under `cpr` and with a tree of as many levels.
So a decision on flatgym is worth more, which the column of simulator steps shows. Learning counts on both sides.
"""

import sys
import time

import numpy as np
import torch
from flatland.envs.predictions import ShortestPathPredictorForRailEnv
from flatland.envs.rail_env_action import RailEnvActions
from flatland.ml.observations.flatten_tree_observation_for_rail_env import FlattenedNormalizedTreeObsForRailEnv
from gymnasium import spaces
from speed import small_pool
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

import flatgym
from flatgym.scenarios.io.railenv import to_rail_env
from flatgym.scenarios.sources import open_source

LEVELS = 2  # of sections in a tree, as in Flatland's own training examples
ROLLOUT, ROLLOUTS = 128, 5  # steps of each slot; one more rollout warms up


class PlainFlatland(VecEnv):
    """A RailEnv with a slot for each train. Its maps come from the same pool as flatgym's."""

    render_mode = None

    def __init__(self, scenario):
        self.source, self.episodes, self.simulator_steps = open_source(scenario), 0, 0
        size = self.reset().shape[1]
        super().__init__(scenario.trains, spaces.Box(-np.inf, np.inf, (size,), np.float32), spaces.Discrete(5))

    def reset(self):
        self.env, self.episodes = to_rail_env(self.source.draw(self.episodes)), self.episodes + 1
        tree = FlattenedNormalizedTreeObsForRailEnv(max_depth=LEVELS, predictor=ShortestPathPredictorForRailEnv(30))
        self.env.obs_builder = tree
        tree.reset(self.env)
        return np.array(list(tree.get_many(self.env.get_agent_handles()).values()), np.float32)

    def step_async(self, actions):
        self.actions = dict(enumerate(map(RailEnvActions, actions.tolist())))

    def step_wait(self):
        seen, rewards, dones, _ = self.env.step(self.actions)
        self.simulator_steps += 1
        seen = self.reset() if dones["__all__"] else np.array(list(seen.values()), np.float32)
        return (
            seen,
            np.array(list(rewards.values()), np.float32),
            np.full(len(seen), dones["__all__"]),
            [{}] * len(seen),
        )

    def get_attr(self, attr_name, indices=None):
        return [getattr(self, attr_name)] * self.num_envs

    def close(self):
        self.env = None

    set_attr = env_method = env_is_wrapped = None  # PPO calls none of these


class CountingSteps(VecEnvWrapper):
    simulator_steps = 0

    def reset(self):
        self.times = np.zeros(self.num_envs, np.int64)
        return self.venv.reset()

    def step_wait(self):
        seen, rewards, dones, infos = self.venv.step_wait()
        times = np.array([info["time"] for info in infos])
        self.simulator_steps += (times - self.times).sum()
        self.times = times * ~dones
        return seen, rewards, dones, infos


def training_speed(env):
    """Decisions and simulator steps a second."""
    model = PPO("MlpPolicy", env, n_steps=ROLLOUT, batch_size=ROLLOUT * env.num_envs // 4, n_epochs=4, seed=0)
    model.learn(ROLLOUT * env.num_envs)
    decisions, steps_before, began = ROLLOUTS * ROLLOUT * env.num_envs, env.simulator_steps, time.process_time()
    model.learn(decisions, reset_num_timesteps=False)
    return np.array([decisions, env.simulator_steps - steps_before]) / (time.process_time() - began)


def main(name="flatland3/2"):
    torch.set_num_threads(1)
    scenario = small_pool(name)
    settings = {"observation": "tree", "observation_options": {"depth": LEVELS - 1}, "plain_box": True}
    theirs = training_speed(PlainFlatland(scenario))
    ours = training_speed(CountingSteps(flatgym.sb3_env(scenario.trains, scenario, **settings)))
    print(
        f"{name}, {scenario.trains} slots\n\n| PPO on | Decisions a second | Simulator steps a second |\n|---|---|---|"
    )
    for label, (decisions, steps) in {"flatland-rl": theirs, "flatgym": ours, "Ratio": ours / theirs}.items():
        print(f"| {label} | {decisions:,.1f} | {steps:,.1f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
