"""The compiled engine against plain flatland-rl under random raw actions. It stops at the first difference."""

import argparse
import sys
from collections import Counter
from itertools import count
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.differential import EVENTS, PLACES, compare, missing, random_env


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--train-steps", type=int, default=1_000_000)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()

    covered: Counter = Counter()
    for seed in count(options.first_seed):
        covered += compare(random_env(seed), seed) + Counter(episodes=1)
        if covered["train-steps"] >= options.train_steps:
            break
    print("| Compared, with no difference | Count |\n|---|---|")
    for what in ("episodes", "train-steps", "train-steps on the map", *EVENTS):
        print(f"| {what} | {covered[what]:,} |")
    print(f"| exits from the rarest of {len(PLACES)} cell types and headings | {min(covered[p] for p in PLACES):,} |")
    if missing(covered):
        sys.exit(f"never covered: {missing(covered)}")


if __name__ == "__main__":
    main()
