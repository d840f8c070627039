"""The shipped models. The older ones are also the released format 1 of checkpoints and configs, which must keep
opening.
"""

import csv
import dataclasses
import json

import numpy as np
import pytest

from flatgym.agents.baselines.rules import AlwaysGo
from flatgym.agents.experiments.training.cli import read_command
from flatgym.agents.experiments.training.run_folder import RunFolder
from flatgym.agents.learners.checkpoint import BEST, read_checkpoint
from flatgym.agents.policy import play
from flatgym.agents.registry import SHIPPED, new_policy
from flatgym.engines.engine import new_engine
from flatgym.scenarios.sources import open_source
from support import CHECKOUT

WEIGHTS = CHECKOUT / "agents" / "weights"
pytestmark = pytest.mark.parametrize("name", SHIPPED)


def test_it_is_small_and_has_its_curve_and_scores(name):
    folder = WEIGHTS / name
    assert sum(path.stat().st_size for path in folder.iterdir()) < 2e6
    curve = csv.DictReader((folder / "curve.csv").read_text().splitlines())
    assert read_checkpoint(folder / BEST).header["steps"] in [int(row["steps"]) for row in curve]
    suite = "ecml2026" if name == "ppo-timetable" else "flatland3"
    assert 0 < json.loads((folder / "scores.json").read_text())[suite]["score"] <= 1


def test_its_preset_gives_the_settings_that_trained_it(name):
    saved, preset = RunFolder(WEIGHTS / name).read_config(), read_command(["--preset", name])
    assert dataclasses.asdict(saved).items() <= dataclasses.asdict(preset).items()


def test_it_beats_the_rule_under_its_mask(name):
    """Over a range of sizes, as the claim is: on the small tests alone, arrivals are level within the noise."""
    learned, source, episodes = new_policy(name), open_source("flatland3/0-8", validation=True), 72
    if name == "ppo-timetable":
        source, episodes = open_source("timetables:flatland3/5", validation=True, scoring="ecml2026"), 4
    else:
        assert name.endswith(learned.mask)
    rule = new_policy("uncontested") if learned.mask == "valid" else AlwaysGo(learned.mask)
    ours, its = (
        np.mean([play(policy, new_engine(source.draw(seed)))[:2] for seed in range(episodes)], axis=0)
        for policy in (learned, rule)
    )
    assert ours[0] > its[0]
    assert ours[1] > its[1] or ours[1] == 1
