"""How the cost of a simulator step grows with the trains, on one map, under random allowed actions.

python benchmarks/scaling.py
"""

from speed import engine_speed, parallel_speed, record_episode, vector_speed

from flatgym import Scenario
from flatgym.scenarios.sources import open_source

TRAINS = 80, 250, 800
SECONDS = 0.3  # at least, for each figure; every episode is played to its end


def bare_engine(scenario):
    instance = open_source(scenario).draw(0)
    return engine_speed([(instance, record_episode(instance))], SECONDS)


def parallel(**settings):
    return lambda scenario: parallel_speed(scenario, SECONDS, seeds=[0], **settings)


ROWS = {
    "compiled engine, no observation": bare_engine,
    "`vector_env` of 4": lambda scenario: vector_speed(scenario, SECONDS, size=4),
    "`parallel_env`": parallel(),
    **{f"`parallel_env`, `{name}`": parallel(observation=name) for name in ("tree", "pairwise", "graph")},
    "`parallel_env`, `slots`": parallel(mask="slots"),
}


def main():
    scenarios = [Scenario(width=60, height=60, cities=10, trains=trains, maps=1) for trains in TRAINS]
    print("Microseconds for a simulator step, on 60x60 cells\n")
    print("| |", *(f"{trains} trains |" for trains in TRAINS), "Growth |\n" + "|---" * (len(TRAINS) + 2) + "|")
    for label, speed in ROWS.items():
        costs = [1e6 / speed(scenario) for scenario in scenarios]
        print(f"| {label} |", *(f"{cost:,.0f} |" for cost in costs), f"{costs[-1] / costs[0]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
