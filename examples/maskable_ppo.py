"""Train one policy, shared by all trains, with sb3-contrib's MaskablePPO. It needs the `train` extra.

python examples/maskable_ppo.py [transitions]

Each train has a slot of the vector, with its own mask and its own reward. To train one dispatcher on the team's reward
instead, put `flatgym.sb3_env` in place of `flatgym.sb3_trains_env`.
"""

import sys

from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy

import flatgym


def main(transitions: int = 100_000) -> None:
    scenario = flatgym.Scenario(trains=8, maps=2)
    env = flatgym.sb3_trains_env(2, scenario, mask="cpr", reward="congestion", plain_box=True)
    model = MaskablePPO("MlpPolicy", env, n_steps=64, batch_size=256, seed=0).learn(transitions)
    mean, _ = evaluate_policy(model, env, n_eval_episodes=env.num_envs)
    print(f"trained on {model.num_timesteps} transitions; mean return of a train {mean:.3f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
