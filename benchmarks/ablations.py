"""Trains on each observation under the mask `valid`, and scores each last network on validation maps.

python benchmarks/ablations.py [--only WORD ...] [--workers N]
"""

import argparse
import statistics
import tempfile
from pathlib import Path

from loky import get_reusable_executor

from flatgym.agents.experiments.training.cli import read_command
from flatgym.agents.experiments.training.run_folder import RunFolder
from flatgym.agents.experiments.training.trainer import Trainer
from flatgym.agents.experiments.training.validation import Validation
from flatgym.agents.registry import new_policy

NO_VALIDATION = "--validations 1 --validation-episodes 1"
RULES = "idle", "shortest-path", "uncontested"
COLUMNS = {"score": "Score", "arrived": "Arrived, %", "deadlocked": "Deadlocked, %", "standstill": "Standing, %"}
FLAGS = "--preset demo --steps 6e5 --validation-episodes 72"
SEEDS = 1, 2, 3
CHANGES = [
    "--observation binary_tree --observation-options depth=0",
    "--observation binary_tree",
    "--observation tree",
    "--observation pairwise",
    "--observation graph --observation-options sections=7",
    "--observation conflicts",
]


def trained_and_played(flags):
    with tempfile.TemporaryDirectory() as scratch:
        folder = RunFolder(Path(scratch))
        Trainer(read_command(f"{flags} {NO_VALIDATION}".split()), folder).run(quiet=True)
        return Validation(read_command(flags.split())).metrics(new_policy(folder.last))


def print_row(label, runs):
    def spread(name):
        scale, shape = (1, ".3f") if name == "score" else (100, ".1f")
        values = [scale * run[name] for run in runs]
        return f"{statistics.mean(values):{shape}}" + (f" ± {statistics.stdev(values):{shape}}" if runs[1:] else "")

    print(f"| {label} | {' | '.join(map(spread, COLUMNS))} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="the rows that contain one of these words")
    parser.add_argument("--workers", type=int, default=1, help="runs side by side")
    options = parser.parse_args()

    validation = Validation(read_command(FLAGS.split()))
    print(f"| Change | {' | '.join(COLUMNS.values())} |\n|{'---|' * (1 + len(COLUMNS))}")
    for rule in RULES:
        print_row(f"No learning: `{rule}`", [validation.metrics(new_policy(rule))])
    pool = get_reusable_executor(options.workers)
    rows = {
        f"`{change}`": [pool.submit(trained_and_played, f"{FLAGS} {change} --seed {seed}") for seed in SEEDS]
        for change in CHANGES
        if any(word in change for word in options.only)
    }
    for label, runs in rows.items():
        print_row(label, [run.result() for run in runs])


if __name__ == "__main__":
    main()
