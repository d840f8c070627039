"""Plays a huge instance to the end, each policy in a process of its own, and reports CPU time and peak memory."""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policies", nargs="*", default=["cpr", "pp"])
    parser.add_argument("--side", type=int, default=314)
    parser.add_argument("--trains", type=int, default=4000)
    options = parser.parse_args()
    side, trains = options.side, options.trains
    scenario = Scenario(
        width=side, height=side, trains=trains, cities=trains // 10 + 2, malfunction_interval=12000, seed=SEED
    )
    cities = city_map(MapSettings.of(scenario), SEED)  # now cached, so that no policy's row pays for it

    print(f"{side}x{side} cells, {len(cities.stations)} cities, {trains:,} trains\n")
    print("| Policy | Steps | Set-up | Episode | Peak memory | Score | Arrived | Deadlocked |\n" + "|---" * 8 + "|")
    for policy in options.policies:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            row, peak = process.submit(measure, scenario, policy).result()
        print(row, flush=True)
        if peak >= MEMORY_LIMIT_GB:
            sys.exit(f"{policy} needed {MEMORY_LIMIT_GB} GB or more")


if __name__ == "__main__":
    main()
