"""Decisions a second in train.py with its defaults, as a ratio to another checkout of flatgym in the same run.

git worktree add ../flatgym-0.1.0 d29054a
python benchmarks/training.py ../flatgym-0.1.0

Both make the same number of updates for each decision.
"""

import argparse
import csv
import os
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).parents[1]
FLAGS = "--scenario", "flatland3/0-5", "--validations", "3", "--validation-episodes", "1"


def decisions_per_second(checkout, agent, steps):
    """After the first third of the run, which loads the kernels and the maps."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [
            sys.executable,
            "train.py",
            "--agent",
            agent,
            "--steps",
            str(steps),
            *FLAGS,
            "--out",
            f"{scratch}/run",
        ]
        environment = {**os.environ, "PYTHONPATH": str(checkout)}
        subprocess.run(command, cwd=checkout, env=environment, check=True, capture_output=True)
        _, first, *_, last = csv.DictReader(Path(scratch, "run", "curve.csv").read_text().splitlines())
    return (int(last["steps"]) - int(first["steps"])) / (float(last["seconds"]) - float(first["seconds"]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", type=Path, help="the other checkout")
    parser.add_argument("--steps", type=int, default=580_000, help="decisions in each run")
    options = parser.parse_args()
    print("| Learner | Decisions a second | In the other checkout | Ratio |\n|---|---|---|---|")
    for agent in ("ppo", "dqn"):
        ours, peers = (decisions_per_second(own.resolve(), agent, options.steps) for own in (CHECKOUT, options.peer))
        print(f"| `{agent}` | {ours:,.0f} | {peers:,.0f} | {ours / peers:.1f} |", flush=True)


if __name__ == "__main__":
    main()
