"""Plays policies on both suites, prints the tables of docs/results.md, and writes each shipped model's scores.json.

python benchmarks/results.py [POLICY ...] [--suites NAME ...] [--levels SPAN] [--workers N]

It resumes from runs/results/.
"""

import argparse
import json
from pathlib import Path

import flatgym
from flatgym.agents.experiments.evaluation.results import Estimate
from flatgym.agents.registry import SHIPPED, WEIGHTS

OUT = Path(__file__).parents[1] / "runs" / "results"
ALWAYS_GO = {"valid": ("shortest-path", "uncontested"), "cpr": ("cpr",), "slots": ("slots",)}  # the rules, by mask
MODELS = [name for name in SHIPPED if name.partition("-")[2] in ALWAYS_GO]
POLICIES = "idle", *(rule for rules in ALWAYS_GO.values() for rule in rules), "lns", *MODELS
SHARES = {"on_time": "On time, %", "deadlocked": "Deadlocked, %", "standstill": "Standing, %"}
GROUPS = {"0-2": range(3), "3-5": range(3, 6)}


def print_table(header, rows):
    print("\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]), end="\n\n")


def intervals(episodes, sign=""):
    score, arrived = Estimate.of(episodes["score"].to_numpy()), Estimate.of(100 * episodes["arrived"].to_numpy())
    return [f"{score.mean:{sign}.4f} ± {score.margin:.4f}", f"{arrived.mean:{sign}.1f} ± {arrived.margin:.1f}"]


def print_means(played):
    rows = [
        [f"`{policy}`", *intervals(own), *(f"{100 * own[name].mean():.1f}" for name in SHARES)]
        for policy, own in played.items()
    ]
    print_table(["Policy", "Score", "Arrived, %", *SHARES.values()], rows)


def print_tests(played):
    def cells(tests):
        parts = (own[own.index.get_level_values("test").astype(int).isin(tests)] for own in played.values())
        return [f"{part['score'].mean():.3f}, {part['arrived'].mean():.1%}" for part in parts]

    rows = [[label, *cells(tests)] for label, tests in ({str(test): [test] for test in range(15)} | GROUPS).items()]
    print_table(["Test", *(f"`{policy}`" for policy in played)], rows)


def print_gains(played):
    columns = ["score", "arrived"]
    rows = [
        [f"`{model}`", f"`{rule}`", *intervals(played[model][columns] - played[rule][columns], "+")]
        for model in MODELS
        for rule in ALWAYS_GO[model.partition("-")[2]]
        if model in played and rule in played
    ]
    print_table(["Model", "Minus", "Score", "Arrived, points"], rows)


def write_scores(model, suite, episodes):
    path = WEIGHTS / model / "scores.json"
    scores = json.loads(path.read_text()) if path.exists() else {"format": 1}
    scores[suite] = {name: round(float(episodes[name].mean()), 4) for name in ("score", "arrived", "on_time")}
    path.write_text(json.dumps(scores, indent=1) + "\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policies", nargs="*", default=POLICIES)
    parser.add_argument("--suites", nargs="+", default=["flatland3", "vrsp2019"])
    parser.add_argument("--levels", help="only these; scores.json is then left as it is")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    for suite in options.suites:
        table = flatgym.evaluate(
            options.policies, suite=suite, levels=options.levels, out=OUT / suite, workers=options.workers, quiet=True
        )
        if table["error"].astype(bool).any():
            raise SystemExit(f"some episodes failed; see {OUT / suite}")
        played = {policy: table[table["policy"] == policy].set_index(["test", "level"]) for policy in options.policies}
        print_means(played)
        if suite == "flatland3":
            print_tests(played)
            print_gains(played)
        for model in () if options.levels else played.keys() & MODELS:
            write_scores(model, suite, played[model])


if __name__ == "__main__":
    main()
