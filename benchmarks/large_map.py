"""Plays a huge instance to the end, each policy in a process of its own, and reports CPU time and peak memory.

With `--release`, a checkout of another version plays `cpr` too.
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from flatgym import Scenario
from flatgym.agents.policy import play
from flatgym.agents.registry import new_policy
from flatgym.engines.engine import new_engine
from flatgym.scenarios.maps import MapSettings, city_map
from flatgym.scenarios.sources import open_source

MEMORY_LIMIT_GB = 8
SEED = 1


def measure(scenario: Scenario, policy: str) -> tuple[str, float]:
    """A row of the table, and the peak memory in GB."""
    play(new_policy(policy), new_engine(open_source("flatland3/0/0").draw(None)))  # loads or compiles the kernels
    began = time.process_time()
    engine = new_engine(open_source(scenario).draw(None))
    built = time.process_time()
    result = play(new_policy(policy), engine)
    played = time.process_time()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    times = f"{built - began:.1f} s | {played - built:.1f} s | {peak:.2f} GB"
    outcome = f"{result.score:.3f} | {result.arrived:.1%} | {result.deadlocked:.1%}"
    return f"| `{policy}` | {engine.world.clock['time'][0]:,} | {times} | {outcome} |", peak


def release_row(checkout: Path, side: int, trains: int) -> str:
    command = sys.executable, "benchmarks/large_map.py", "cpr", f"--side={side}", f"--trains={trains}"
    printed = subprocess.check_output(command, cwd=checkout, env=os.environ | {"PYTHONPATH": str(checkout)}, text=True)
    return printed.splitlines()[-1].replace("`cpr`", "`cpr` of the release")


def episode_seconds(row: str) -> float:
    return float(row.split("|")[4].split()[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policies", nargs="*", default=["cpr", "pp"])
    parser.add_argument("--side", type=int, default=314)
    parser.add_argument("--trains", type=int, default=4000)
    parser.add_argument("--release", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    side, trains = options.side, options.trains
    scenario = Scenario(
        width=side, height=side, trains=trains, cities=trains // 10 + 2, malfunction_interval=12000, seed=SEED
    )
    cities = city_map(MapSettings.of(scenario), SEED)  # now cached, so that no policy's row pays for it

    print(f"{side}x{side} cells, {len(cities.stations)} cities, {trains:,} trains\n")
    print("| Policy | Steps | Set-up | Episode | Peak memory | Score | Arrived | Deadlocked |\n" + "|---" * 8 + "|")
    rows = {}
    for policy in options.policies:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            rows[policy], peak = process.submit(measure, scenario, policy).result()
        print(rows[policy], flush=True)
        if peak >= MEMORY_LIMIT_GB:
            sys.exit(f"{policy} needed {MEMORY_LIMIT_GB} GB or more")
    if options.release is not None and "cpr" in rows:
        print(theirs := release_row(options.release.resolve(), side, trains))
        print(
            f"\n`cpr` is {episode_seconds(theirs) / episode_seconds(rows['cpr']):.1f} times as fast as the release's."
        )


if __name__ == "__main__":
    main()
