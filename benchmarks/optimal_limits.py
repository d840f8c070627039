"""Whether the optimal solvers keep their time limit, and how much memory they take, on instances too large for them.

python benchmarks/optimal_limits.py [scenario] [seconds]

Each solver runs in a process of its own, so that the peak memory is its own.
"""

import multiprocessing
import resource
import sys
import time

from flatgym.agents.baselines.optimal import Solver
from flatgym.agents.baselines.optimal.solver import SOLVERS
from flatgym.engines.world import new_world
from flatgym.scenarios.sources import open_source


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure(name, world, seconds):
    solver = Solver(name, time_limit=seconds)
    before, began = peak_megabytes(), time.process_time()
    result = solver.solve(world, time.process_time)
    spent = time.process_time() - began
    print(f"| `{name}` | {spent:.1f} | {peak_megabytes() - before:.0f} | {result.plan.status} | {result.note} |")


def main(scenario="flatland3/14/0", seconds="5"):
    world = new_world(open_source(scenario).draw(0))
    print(f"{scenario}: {len(world.trains)} trains, a limit of {seconds} CPU seconds\n")
    print("| Solver | CPU seconds | Added peak memory, MB | Plan | Note |\n|---|---|---|---|---|", flush=True)
    for name in SOLVERS:
        process = multiprocessing.get_context("fork").Process(target=measure, args=(name, world, float(seconds)))
        process.start()
        process.join()


if __name__ == "__main__":
    main(*sys.argv[1:])
