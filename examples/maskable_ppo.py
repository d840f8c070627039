"""Train one dispatcher with sb3-contrib's MaskablePPO. It needs the `train` extra.

python examples/maskable_ppo.py [decisions]
"""

import sys

from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy

import flatgym


def main(decisions: int = 50_000) -> None:
    scenario = flatgym.Scenario(trains=7, maps=2)
    env = flatgym.sb3_env(8, scenario, mask="cpr", reward="congestion", plain_box=True)
    model = MaskablePPO("MlpPolicy", env, n_steps=64, batch_size=256, seed=0).learn(decisions)
    mean, _ = evaluate_policy(model, env, n_eval_episodes=8)
    print(f"trained on {model.num_timesteps} decisions; mean team return {mean:.3f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
