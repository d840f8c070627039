"""Runs train.py for tests, on a problem small enough to take a second."""

import sys

import numpy as np

from flatgym.agents.experiments.training.cli import main
from flatgym.agents.learners.checkpoint import LAST, read_checkpoint
from support import CHECKOUT

LAUNCHER = [sys.executable, str(CHECKOUT / "train.py")]
SMALL = [
    *("--scenario", "flatland3/2/0", "--validations", "1", "--validation-episodes", "1"),
    *("--dqn.learning-starts", "1000", "--dqn.target-period", "5", "--ppo.rollout", "2400", "--ppo.batch-size", "600"),
]


def train(*arguments):
    """The exit code."""
    try:
        main([*map(str, arguments)])
    except SystemExit as ending:
        return ending.code
    return 0


def last(folder):
    return read_checkpoint(folder / LAST)


def weights(folder):
    return np.concatenate([array.ravel() for _, array in sorted(last(folder).part("network").items())])
