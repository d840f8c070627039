"""Plays the baselines and shipped models on both suites, prints docs/results.md's tables, and writes each scores.json.

python benchmarks/results.py

It resumes from runs/results/, and fails if a model does not beat the always-go and the random policy under its mask.
"""

import json
import subprocess
import sys
from pathlib import Path

from flatgym.agents.experiments.evaluation.results import EpisodeResult, Estimate, Results
from flatgym.agents.registry import SHIPPED

CHECKOUT = Path(__file__).parents[1]
PEERS = {"cpr": ("cpr", "random"), "slots": ("slots", "random,mask=slots")}  # by mask
POLICIES = ("idle", "shortest-path", *PEERS["cpr"], *PEERS["slots"], "pp", "lns", *SHIPPED)
BY_TEST = ("cpr", "dqn-cpr", "slots", "dqn-slots", "lns")


def played(suite):
    out = CHECKOUT / "runs" / "results" / suite
    command = [sys.executable, CHECKOUT / "evaluate.py", *POLICIES, "--suite", suite, "--out", out]
    subprocess.run(command, check=True, stdout=sys.stderr)
    return Results([EpisodeResult(**row) for row in json.loads((out / "results.json").read_text())["episodes"]], "cpr")


def print_table(header, rows):
    print("\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]), end="\n\n")


def intervals(score, arrived, sign=""):
    score, arrived = Estimate.of(score), Estimate.of(100 * arrived)
    return [f"{score.mean:{sign}.4f} ± {score.margin:.4f}", f"{arrived.mean:{sign}.1f} ± {arrived.margin:.1f}"]


def print_means(results):
    def row(policy):
        shares = (f"{100 * results.column(policy, name).mean():.1f}" for name in ("on_time", "deadlocked"))
        return [f"`{policy}`", *intervals(results.column(policy, "score"), results.column(policy, "arrived")), *shares]

    print_table(["Policy", "Score", "Arrived, %", "On time, %", "Deadlocked, %"], map(row, POLICIES))


def print_tests(results):
    def cell(part, policy):
        return f"{part.column(policy, 'score').mean():.3f}, {part.column(policy, 'arrived').mean():.0%}"

    rows = [
        [str(test), str(part.episodes[0].trains), *(cell(part, policy) for policy in BY_TEST)]
        for test, part in results.split("test").items()
    ]
    print_table(["Test", "Trains", *(f"`{policy}`" for policy in BY_TEST)], rows)


def print_gains(results):
    """Returns the pairs in which the model is not clearly ahead."""
    rows, missed = [], []
    for model in SHIPPED:
        always_go, _ = peers = PEERS[model.split("-")[1]]
        for peer in peers:
            score, arrived = (results.column(model, name) - results.column(peer, name) for name in ("score", "arrived"))
            rows.append([f"`{model}`", f"`{peer}`", *intervals(score, arrived, "+")])
            gain = Estimate.of(score)
            if gain.mean <= gain.margin or (peer == always_go and arrived.mean() < 0):
                missed.append(f"{model} does not beat {peer}")
    print_table(["Model", "Minus", "Score", "Arrived, points"], rows)
    return missed


def write_scores(model, suites):
    scores = {
        suite: {name: round(results.column(model, name).mean(), 4) for name in ("score", "arrived", "on_time")}
        for suite, results in suites.items()
    }
    (CHECKOUT / "agents/weights" / model / "scores.json").write_text(
        json.dumps({"format": 1, **scores}, indent=1) + "\n"
    )


def main():
    suites = {suite: played(suite) for suite in ("flatland3", "vrsp2019")}
    for results in suites.values():
        print_means(results)
    print_tests(suites["flatland3"])
    for model in SHIPPED:
        write_scores(model, suites)
    sys.exit("; ".join(print_gains(suites["flatland3"])) or 0)


if __name__ == "__main__":
    main()
