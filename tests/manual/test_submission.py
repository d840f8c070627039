"""examples/submission.py, in Flatland's own runner."""

import importlib
import shutil
import sys

import pytest
from flatland.envs.persistence import RailEnvPersister
from flatland.trajectories.policy_runner import generate_trajectory_from_policy
from flatland.trajectories.trajectories import Trajectory

import flatgym
from flatgym.agents.registry import WEIGHTS
from flatgym.scenarios.io.railenv import to_rail_env
from flatgym.scenarios.sources import open_source
from support import CHECKOUT


@pytest.fixture
def submission(tmp_path, monkeypatch):
    """A user's copy of the example, with a run beside it."""
    shutil.copy(CHECKOUT / "examples/submission.py", tmp_path)
    shutil.copytree(WEIGHTS / "dqn-cpr", tmp_path / "my_run")
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("submission")
    del sys.modules["submission"]


@pytest.fixture
def save(tmp_path):
    RailEnvPersister.save(to_rail_env(open_source("flatland3/1/0").draw(None)), str(tmp_path / "save.pkl"))
    return tmp_path / "save.pkl"


def test_flatlands_command_plays_the_planner_as_evaluate_does(submission, save, tmp_path):
    flags = "--policy submission.Submission --obs-builder submission.Observation --snapshot-interval 0 --ep-id one"
    flags += " --rewards flatland.envs.rewards.ECML2026Rewards"
    paths = ["--data-dir", str(tmp_path), "--env-path", str(save)]
    generate_trajectory_from_policy([*flags.split(), *paths], standalone_mode=False)
    theirs = Trajectory.load_existing(tmp_path, "one").trains_arrived_lookup()
    ours = flatgym.evaluate("lns", scenario=save, scoring="ecml2026", workers=0).iloc[0]
    assert (theirs["normalized_reward"], theirs["success_rate"]) == pytest.approx((ours["score"], ours["arrived"]))
    assert ours["arrived"] > 0.5


def test_a_run_beside_the_file_plays_episode_after_episode(submission, save):
    policy, ours = submission.Submission("my_run"), flatgym.evaluate("dqn-cpr", scenario=save, workers=0).iloc[0]
    for _ in range(2):
        env, _ = RailEnvPersister.load_new(str(save), obs_builder=submission.Observation())
        assert submission.play(policy, env) == pytest.approx((ours["score"], ours["arrived"]))
