"""Trains with one setting changed at a time, and scores each last network on validation maps.

python benchmarks/ablations.py [--steps N] [--only WORD ...]
"""

import argparse
import statistics
import tempfile
from pathlib import Path

from flatgym.agents.baselines.rules import AlwaysGo
from flatgym.agents.experiments.training.cli import read_command
from flatgym.agents.experiments.training.run_folder import RunFolder
from flatgym.agents.experiments.training.trainer import Trainer
from flatgym.agents.experiments.training.validation import Validation
from flatgym.agents.registry import new_policy

SCENARIO = ["--scenario", "flatland3/2-4"]
NO_VALIDATION = ["--validations", "1", "--validation-episodes", "1"]
# At the default pace, a run this short ends before most variants have learned anything.
FAST_PACE = ["--dqn.learning-rate", "0.004", "0.001", "--dqn.batch-size", "256", "--dqn.target-period", "20"]
SEEDS = 1, 2, 3
EPISODES = 72
MASKS = "valid", "intersection", "cpr", "slots"
CHANGES = [
    "",
    "--observation-options depth=0",
    "--observation tree",
    "--observation pairwise",
    "--agent gnn",
    *(f"--mask {mask}" for mask in MASKS if mask != "cpr"),
    "--dqn.no-double",
    "--dqn.no-dueling",
    "--dqn.bellman softmax",
    "--dqn.exploration boltzmann",
    "--dqn.replay prioritized",
    "--dqn.n-step 1",
    "--dqn.gap 0",
    "--network.no-partitioned",
    "--network.hidden",
    "--warm-start pp --warm-steps 40000",
    "--reward flatland --reward-scale 0.01",
]


def trained(flags):
    with tempfile.TemporaryDirectory() as scratch:
        folder = RunFolder(Path(scratch))
        config = read_command([*SCENARIO, *NO_VALIDATION, *FAST_PACE, *flags])
        Trainer(config, folder).run(quiet=True)
        return new_policy(folder.last)


def print_row(label, runs):
    def spread(name, shape, scale=1):
        values = [scale * run[name] for run in runs]
        return f"{statistics.mean(values):{shape}}" + (f" ± {statistics.stdev(values):{shape}}" if runs[1:] else "")

    cells = spread("score", ".3f"), spread("arrived", ".1f", 100), spread("deadlocked", ".1f", 100)
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", default="400000", help="decisions in each run")
    parser.add_argument("--only", nargs="+", default=[""], help="the rows that contain one of these words")
    options = parser.parse_args()

    validation = Validation(read_command([*SCENARIO, "--validation-episodes", str(EPISODES)]))
    print("| Change | Score | Arrived, % | Deadlocked, % |\n|---|---|---|---|")
    for mask in MASKS:
        print_row(f"No learning: always go under `{mask}`", [validation.metrics(AlwaysGo(mask))])
    for change in CHANGES:
        label = f"`{change}`" if change else "None"
        if any(word in label for word in options.only):
            policies = (trained([*change.split(), "--steps", options.steps, "--seed", str(seed)]) for seed in SEEDS)
            print_row(label, [validation.metrics(policy) for policy in policies])


if __name__ == "__main__":
    main()
