"""Plays saved scenarios under Flatland's default reward, and again under that of the ECML 2026 competition."""

import argparse
from dataclasses import replace
from pathlib import Path

from flatland.envs.rewards import ECML2026Rewards
from planners import POLICIES, episode

from flatgym.scenarios.instance import Penalties
from flatgym.scenarios.sources import open_source


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--policies", nargs="+", default=["baseline", *POLICIES])
    options = parser.parse_args()

    ecml = ECML2026Rewards()
    penalties = Penalties(*(float(getattr(ecml, name)) for name in Penalties._fields))
    print("| Scenario | Policy | Score | Arrived | ECML 2026 score | Arrived |\n" + "|---" * 6 + "|")
    for file in options.files:
        instance = open_source(file).draw(None)
        for name in options.policies:
            plain, _ = episode(name, instance)
            strict, world = episode(name, replace(instance, penalties=penalties))
            rewards = world.trains["total_reward"]
            score = ecml.normalize(*rewards, num_agents=len(rewards), max_episode_steps=instance.step_limit)
            metrics = f"{plain.score:.4f} | {plain.arrived:.1%} | {score:.4f} | {strict.arrived:.1%}"
            print(f"| `{file.name}` | `{name}` | {metrics} |", flush=True)


if __name__ == "__main__":
    main()
