"""Resident memory over 1,000 resets, each with a few steps. It fails if the memory grows. It needs Linux.

python benchmarks/memory.py
"""

import gc
import resource
import sys
from pathlib import Path

from speed import small_pool

import flatgym

MARKS = 100, 500, 1000  # resets; by the first, the kernels and the maps are loaded
STEPS = 3
MOST_GROWTH_MB = 5


def resident_mb():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def parallel(env):
    observations, _ = env.reset()
    for _ in range(STEPS):
        observations, *_ = env.step({agent: observations[agent]["action_mask"].argmax() for agent in env.agents})


def vector(env):
    observations, _ = env.reset()
    for _ in range(STEPS):
        observations, *_ = env.step(observations["action_mask"].argmax(axis=1))


def main():
    scenario, growths = small_pool("flatland3/4"), []
    rows = {
        "`parallel_env`": (parallel, flatgym.parallel_env(scenario)),
        "`parallel_env`, `graph`, `slots`": (
            parallel,
            flatgym.parallel_env(scenario, observation="graph", mask="slots"),
        ),
        "`vector_env` of 2": (vector, flatgym.vector_env(2, scenario)),
    }
    print("| MB after |", *(f"{mark:,} resets |" for mark in MARKS), "\n" + "|---" * (len(MARKS) + 1) + "|")
    for label, (begin_episode, env) in rows.items():
        sizes = []
        for resets in range(1, MARKS[-1] + 1):
            begin_episode(env)
            if resets in MARKS:
                sizes.append(resident_mb())
        print(f"| {label} |", *(f"{size:.1f} |" for size in sizes), flush=True)
        growths.append(sizes[-1] - sizes[0])
    if max(growths) > MOST_GROWTH_MB:
        sys.exit(f"memory grew by {max(growths):.1f} MB")


if __name__ == "__main__":
    main()
