"""Runs evaluate.py for tests, in this process or as a user would."""

import json
import subprocess
import sys
from pathlib import Path

from flatgym.agents.experiments.evaluation.cli import main
from support import CHECKOUT

LAUNCHER = [sys.executable, str(CHECKOUT / "evaluate.py")]
OWN_POLICIES = Path(__file__).with_name("own_policies.py")
METRICS = ("score", "arrived", "on_time", "deadlocked")


def evaluate(*arguments):
    """The exit code."""
    try:
        main([*map(str, arguments), *["--workers", "0"] * ("--workers" not in arguments)])
    except SystemExit as ending:
        return ending.code
    return 0


def launch(*arguments, **options):
    return subprocess.run([*LAUNCHER, *map(str, arguments)], capture_output=True, text=True, timeout=600, **options)


def saved(folder):
    return json.loads(Path(folder, "results.json").read_text())


def metrics(folder, policy):
    return [[row[name] for name in METRICS] for row in saved(folder)["episodes"] if row["policy"] == policy]
