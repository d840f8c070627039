"""How the cost of a simulator step grows from 80 to 800 trains, on one map, under random allowed actions.

python benchmarks/scaling.py [--observe all|deciding] [--rows NAME ...] [--rounds N]

Every episode is played to its end. With `--observe all` that takes minutes, so `--rows` picks some.
Each figure is the median of several rounds, in which the two sizes take turns.
"""

import argparse
from statistics import median

from speed import engine_speed, parallel_speed, record_episode, vector_speed

from flatgym import Scenario
from flatgym.masks.registry import MASKS
from flatgym.observations.registry import OBSERVATIONS
from flatgym.scenarios.sources import open_source

TRAINS = 80, 800
SECONDS = 0.3  # at least, for each figure
SETTINGS = {  # `binary_tree` and `cpr` where a row names no other
    **{name: {"observation": name} for name in OBSERVATIONS if name != "global"},
    **{name: {"mask": name} for name in MASKS if name != "cpr"},
}


def steps_a_second(row, scenario, observe):
    if row == "engine":
        instance = open_source(scenario).draw(0)
        return engine_speed([(instance, record_episode(instance))], SECONDS)
    if row == "vector_env":
        return vector_speed(scenario, SECONDS, size=4)
    return parallel_speed(scenario, SECONDS, seeds=[0], observe=observe, **SETTINGS[row])


def main():
    rows = ["engine", "vector_env", *SETTINGS]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--observe", choices=["all", "deciding"], default="deciding")
    parser.add_argument("--rows", nargs="+", choices=rows, default=rows)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    scenarios = [Scenario(width=60, height=60, cities=10, trains=trains, maps=1) for trains in TRAINS]
    print(f'Microseconds for a simulator step on 60x60 cells; `parallel_env` has `observe="{arguments.observe}"`\n')
    print("| |", *(f"{trains} trains |" for trains in TRAINS), "Growth |\n" + "|---" * (len(TRAINS) + 2) + "|")
    for row in arguments.rows:
        rounds = [[steps_a_second(row, size, arguments.observe) for size in scenarios] for _ in range(arguments.rounds)]
        costs = [1e6 / median(speeds) for speeds in zip(*rounds, strict=True)]
        label = f"`parallel_env`, `{row}`" if row in SETTINGS else f"`{row}`"
        print(f"| {label} |", *(f"{cost:,.0f} |" for cost in costs), f"{costs[-1] / costs[0]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
