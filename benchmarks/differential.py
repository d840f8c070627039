"""The compiled engine against plain flatland-rl under random raw actions. It stops at the first difference."""

import argparse
import inspect
import logging
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import count
from pathlib import Path

from flatland.envs.rail_grid_transition_map import RailGridTransitionMap

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.differential import EVENTS, KINDS, PLACES, compare_episode, missing

BLOCK = 50  # seeds in a row, which hold every kind of map
THOROUGH_EVERY = 8  # blocks. Counting events and checking the mirror take longer than the comparison itself.
TANGLES = 6  # on one map, in the other blocks. That spreads the cost of setting an episode up.


def forget_maps() -> None:
    """Flatland's caches would keep every map alive, which takes gigabytes in a long run."""
    for _, method in inspect.getmembers(RailGridTransitionMap, lambda member: hasattr(member, "cache_clear")):
        method.cache_clear()


def compare_share(options: argparse.Namespace, worker: int) -> Counter:
    """One worker's blocks of episodes, until it has compared its share of the train-steps."""
    logging.disable()  # notices about the saves
    covered: Counter = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for turn in count():
            first = options.first_seed + BLOCK * (turn * options.workers + worker)
            thorough = turn % THOROUGH_EVERY == 0
            for seed in range(first, first + BLOCK):
                covered += compare_episode(seed, Path(folder), thorough, tangles=1 if thorough else TANGLES)
                covered["thorough"] += thorough
                forget_maps()
            if covered["train-steps"] * options.workers >= options.train_steps:
                break
    return covered + Counter(seconds=time.process_time())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--train-steps", type=lambda text: int(float(text)), default=300_000, help="such as 2e7")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1, help="processes")
    options = parser.parse_args()

    with ProcessPoolExecutor(options.workers) as pool:
        covered = sum(pool.map(partial(compare_share, options), range(options.workers)), Counter())
    print("| Compared, with no difference | Count |\n|---|---|")
    for what in ("episodes", *KINDS, "train-steps", "train-steps on the map", "moves into a cell"):
        print(f"| {what} | {covered[what]:,} |")
    print(f"\n| Events in {covered['thorough']:,} of those episodes | Count |\n|---|---|")
    for what in EVENTS:
        print(f"| {what} | {covered[what]:,} |")
    print(f"| exits from the rarest of {len(PLACES)} cell types and headings | {min(covered[p] for p in PLACES):,} |")
    print(f"\n{covered['seconds'] / 60:.1f} CPU-minutes")
    if missing(covered):
        sys.exit(f"never covered: {missing(covered)}")


if __name__ == "__main__":
    main()
