"""Seconds from starting Python to an environment's first step, and to each command's help. Each is a new process.

python benchmarks/startup.py [--release FOLDER]

With `--release`, a checkout of another version makes its first step too, in turn with this one.
Each figure is the median of three runs, and includes the time that the process takes to exit.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CHECKOUT = Path(__file__).parents[1]
REPEATS = 3
FIRST_STEP = """
import flatgym

env = flatgym.parallel_env("flatland3/4")
observations, _ = env.reset(seed=0)
env.step({agent: seen["action_mask"].argmax() for agent, seen in observations.items()})
"""


def launch(arguments: list[str], checkout: Path = CHECKOUT, **variables: str) -> tuple[float, float]:
    """Seconds by the clock, and of processor time."""

    def clocks() -> tuple[float, float]:
        return time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    began, used = clocks()
    command = [sys.executable, *arguments]
    variables |= {"PYTHONPATH": str(checkout)}
    subprocess.run(command, cwd=checkout, env=os.environ | variables, check=True, capture_output=True)
    return clocks()[0] - began, clocks()[1] - used


def report(label: str, runs: list[tuple[float, float]], target: str) -> float:
    clock, processor = map(statistics.median, zip(*runs, strict=True))
    print(f"| {label} | {clock:.2f} s | {processor:.2f} s | {target} |", flush=True)
    return clock


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--release", type=Path, metavar="FOLDER")
    release = parser.parse_args().release
    print("| From starting Python to | Time | Processor time | Target |\n|---|---|---|---|")
    for command in ("train.py", "evaluate.py"):
        report(f"`{command} --help`", [launch([command, "--help"]) for _ in range(REPEATS)], "1 s")
    cold, warm, theirs = [], [], []
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory() as cache:
            cold.append(launch(["-c", FIRST_STEP], FLATGYM_CACHE=cache))
            warm.append(launch(["-c", FIRST_STEP], FLATGYM_CACHE=cache))
        if release is not None:
            with tempfile.TemporaryDirectory() as cache:
                theirs.append(launch(["-c", FIRST_STEP], release.resolve(), FLATGYM_CACHE=cache))
    seconds = report("The first step on `flatland3/4`, with an empty cache", cold, "half the release's")
    report("The same with a warm cache", warm, "5 s")
    if theirs:
        ratio = report("The release's first step, with an empty cache", theirs, "") / seconds
        print(f"\nWith an empty cache, this version is {ratio:.2f} times as fast.")


if __name__ == "__main__":
    main()
