"""Train one policy, shared by all trains, with SuperSuit and SB3's PPO. It needs `supersuit` and the `train` extra.

python examples/supersuit_ppo.py [transitions]

SuperSuit makes each train an environment of a vector, so all must stay to the end: `fixed_agents`. PPO knows nothing
of masks, and a choice that the mask forbids is replaced by an allowed one.
"""

import sys

import supersuit
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor

import flatgym


def main(transitions: int = 100_000) -> None:
    scenario = flatgym.Scenario(trains=7, maps=2)
    trains = flatgym.parallel_env(scenario, reward="shaped", fixed_agents=True, plain_box=True)
    vector = supersuit.pettingzoo_env_to_vec_env_v1(trains)
    env = VecMonitor(supersuit.concat_vec_envs_v1(vector, 2, base_class="stable_baselines3"))
    model = PPO("MlpPolicy", env, n_steps=64, batch_size=128).learn(transitions)
    mean, _ = evaluate_policy(model, env, n_eval_episodes=env.num_envs)
    print(f"trained on {model.num_timesteps} transitions; mean return of a train {mean:.3f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
