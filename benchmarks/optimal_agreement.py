"""Checks the optimal solvers against each other, against brute force and against flatland-rl. Exits with 1 on a fault.

python benchmarks/optimal_agreement.py [instances] [CPU seconds for each solver]

It draws instances until all four exact solvers have finished that many. The others are checked just the same: no cost
may lie below any solver's lower bound, and every plan must replay.
"""

import sys
from collections import Counter
from itertools import count
from pathlib import Path
from statistics import mean

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from flatgym.agents.baselines.planners.plan import Status
from support.optimal import EXACT, VARIANTS, cross_check, numbered_instance, plan_alone


def main(instances="200", seconds="1"):
    tally, agreed, all_faults = Counter(), [], []
    for seed in count():
        instance, objective = numbered_instance(seed)
        with_brute_force = len(instance.trains) == 2 or (len(instance.trains) == 3 and seed < 15)
        results, faults = cross_check(instance, objective, float(seconds), with_brute_force)
        all_faults += [f"seed {seed}: {fault}" for fault in faults]
        tally["instances drawn"] += 1
        tally[f"checked by brute force, {len(instance.trains)} trains"] += with_brute_force
        tally["plans validated and replayed on flatland-rl"] += sum(r.cost is not None for r in results.values())
        unfinished = [name for name in EXACT if results[name].plan.status != Status.OPTIMAL]
        tally.update(f"`{name}` did not finish" for name in unfinished)
        if not unfinished:
            alone = plan_alone(instance)
            least = alone.sum_of_arrivals if objective == "sum" else alone.makespan
            tally["all four finished"] += 1
            tally["all four agree"] += len({results[name].cost for name in EXACT}) == 1
            tally["the optimum costs more than the trains would alone"] += results["cbs"].cost > least
            agreed.append(results)
            if len(agreed) == int(instances):
                break

    print("| Check | Count |\n|---|---|")
    for check, number in (+tally).items():
        print(f"| {check} | {number} |")
    print(f"| faults | {len(all_faults)} |\n")
    print("| Solver | No plan | At the optimum | Mean gap | Worst gap | Mean nodes |\n|---|---|---|---|---|---|")
    for name in VARIANTS:
        if name.startswith("cbs"):
            gaps = [row[name].cost / row["cbs"].cost - 1 for row in agreed if row[name].cost is not None]
            nodes = mean(row[name].expanded for row in agreed)
            print(
                f"| `{name}` | {len(agreed) - len(gaps)} | {gaps.count(0)} | {mean(gaps):.1%} | {max(gaps):.0%} "
                f"| {nodes:.0f} |"
            )
    sys.exit("\n".join(all_faults) or 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
