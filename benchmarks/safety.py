"""Random allowed choices under the safe masks, with frequent malfunctions. It fails if a train does not arrive."""

import argparse
import sys
from pathlib import Path

import numba
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.dispatching import TIMETABLED
from support.safety import stormy, trial, wander

KINDS = {  # each one's share of the episodes, and its settings
    "7 trains, 30x30": (0.4, {"trains": 7}),
    "20 trains, 30x30": (0.3, {"trains": 20, "cities": 3}),
    "12 trains, 30x30, stops, bridges": (0.24, {"trains": 12, "cities": 3, **TIMETABLED}),
    "50 trains, 30x35": (0.05, {"trains": 50, "cities": 3, "height": 35}),
    "80 trains, 60x60": (0.01, {"trains": 80, "cities": 17, "width": 60, "height": 60, "maps": 4}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=1000, help="for each mask")
    episodes = parser.parse_args().episodes

    loop, failures = numba.njit(wander), 0
    print("| Mask | Scenario | Episodes | Decisions | Deadlocked | Never arrived |\n" + "|---" * 6 + "|")
    for mask in ("cpr", "slots", "rebooking"):
        for kind, (share, settings) in KINDS.items():
            source, seeds = stormy(**{"maps": 24, **settings}), range(max(round(share * episodes), 1))
            trials = np.array([trial(source.draw(seed), mask, seed % 2 == 1, seed, loop) for seed in seeds])
            counts = " | ".join(f"{count:,}" for count in (len(seeds), *trials.sum(axis=0)))
            print(f"| `{mask}` | {kind} | {counts} |", flush=True)
            if failed := np.flatnonzero(trials[:, 1:].any(axis=1)).tolist():
                print(f"failed with seeds {failed}", file=sys.stderr)
                failures += len(failed)
    if failures:
        sys.exit(f"{failures} episodes failed")


if __name__ == "__main__":
    main()
