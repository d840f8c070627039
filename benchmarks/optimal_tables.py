"""The solvers' CPU seconds and gaps by size, in the form of Wälter's Table 1, and their trees as a corridor grows.

python benchmarks/optimal_tables.py [makespan | sum] [CPU seconds for each solver]
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from flatgym import Scenario
from flatgym.agents.baselines.optimal import Solver
from flatgym.agents.baselines.planners.plan import Status
from flatgym.agents.baselines.planners.validator import violations
from flatgym.agents.registry import new_policy
from flatgym.engines.world import new_world
from flatgym.scenarios.sources import open_source
from support.optimal import corridor_instance, finish_highs

SIZES = [(2, 30, 2), (3, 30, 2), (5, 30, 2), (7, 30, 2), (10, 30, 3), (20, 35, 3), (40, 40, 5)]  # trains, side, cities
CORRIDORS = [1, 2, 4, 6, 8, 10, 12, 16, 32, 64]


def timed(call, *arguments):
    began = time.process_time()
    result = call(*arguments)
    seconds = time.process_time() - began
    finish_highs()
    return result, seconds


def size_row(instance, objective, limit):
    world, plans, times, bound = new_world(instance), {}, {}, 0
    for name in ("milp", "cbs", "od-id", "anytime", "cbs-corridor"):
        result, seconds = timed(Solver(name, objective, limit).solve, world, time.process_time)
        plans[name], bound = result.plan, max(bound, result.lower_bound or 0)
        finished = result.plan.status == Status.OPTIMAL or (name == "cbs-corridor" and result.cost is not None)
        times[name] = f"{seconds:.3f}" if finished else "-"
    plans["pp"], seconds = timed(new_policy("pp").plan, world)
    times["pp"] = f"{seconds:.3f}"
    costs = {}
    for name, plan in plans.items():
        if faults := violations(world, plan):
            sys.exit(f"{name}: {faults[0]}")
        if all(plan.routes):
            costs[name] = plan.sum_of_arrivals if objective == "sum" else plan.makespan
    is_known = bound in costs.values()

    def gap(name):
        if name not in costs:
            return "no plan"
        return "=" if costs[name] == bound else f"{'' if is_known else '≤ '}+{costs[name] - bound}"

    row = [np.count_nonzero(instance.network.grid), len(instance.trains)]
    row += [times["milp"], times["cbs"], times["od-id"], bound if is_known else f"≥ {bound}"]
    for name in ("anytime", "cbs-corridor", "pp"):
        row += [times[name], gap(name)]
    return row


def corridor_row(length, limit):
    world = new_world(corridor_instance(length))
    plain, ruled, exact = (
        Solver(name, time_limit=limit).solve(world, time.process_time) for name in ("cbs", "cbs-corridor", "od-id")
    )
    return [length, plain.expanded if plain.cost else f"> {plain.expanded}", ruled.expanded, exact.cost, ruled.cost]


def print_table(header, rows):
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def sized_instance(trains, side, cities, seed):
    """As in Wälter's cases, all trains have full speed and may leave at once."""
    scenario = Scenario(
        trains=trains, width=side, height=side, cities=cities, speeds={1: 1}, step_limit=1000, seed=seed
    )
    return open_source(scenario).draw(None)


def main(objective="makespan", seconds="2"):
    new_policy("pp").plan(new_world(corridor_instance(1)))  # loads the kernels
    instances = (sized_instance(*size, seed) for size in SIZES for seed in (1, 2))
    header = ["Track cells", "Trains", "`milp`", "`cbs`", "`od-id`", "Optimum"]
    header += ["`anytime`", "gap", "`cbs-corridor`", "gap", "`pp`", "gap"]
    print_table(header, (size_row(instance, objective, float(seconds)) for instance in instances))
    header = ["Corridor cells", "`cbs` nodes", "`cbs-corridor` nodes", "Optimum", "`cbs-corridor` cost"]
    print_table(header, (corridor_row(length, float(seconds)) for length in CORRIDORS))


if __name__ == "__main__":
    main(*sys.argv[1:])
