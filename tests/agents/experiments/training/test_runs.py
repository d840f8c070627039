"""Run folders: what they hold, and how they survive."""

import json
import signal
import subprocess
import time

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from flatgym.agents.experiments.training.run_folder import RunFolder
from flatgym.agents.experiments.training.trainer import Trainer
from flatgym.agents.learners.checkpoint import BEST, LAST
from support.evaluating import evaluate, metrics
from support.ray_nodes import ray_cluster  # noqa: F401
from support.training import LAUNCHER, SMALL, last, train, weights

SHORT = [*SMALL, "--steps", 4000, "--envs", 1]  # one environment, so that an episode ends


@pytest.fixture(scope="module", params=["dqn", "ppo", "gnn"])
def run(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / request.param
    assert train(*SHORT, "--agent", request.param, "--out", folder) == 0
    return folder


def test_a_seed_and_a_step_budget_fix_the_weights(run, tmp_path):
    for seed in (1, 2):
        train(*SHORT, "--agent", run.name, "--seed", seed, "--out", tmp_path / str(seed))
        assert np.array_equal(weights(tmp_path / str(seed)), weights(run)) == (seed == 1)


def test_evaluation_gives_the_figures_of_validation(run, tmp_path):
    assert evaluate(run / LAST, "--scenario", "flatland3/2/0", "--out", tmp_path) == 0
    latest = last(run).header["progress"]["curve"][-1]
    assert metrics(tmp_path, str(run / LAST))[0][:2] == pytest.approx([latest["score"], latest["arrived"]])


def test_tensorboard_has_what_the_manual_lists(run):
    events, baseline = (EventAccumulator(str(path)).Reload() for path in (run, run / "baselines/cpr"))
    expected = {
        *(f"{group}/{name}" for group in ("episode", "validation") for name in ("score", "arrived", "deadlocked")),
        *(f"time/{part}_share" for part in ("environment", "inference", "learning")),
        *("episode/return", "train/loss", "train/exploration", "time/decisions_per_second"),
    }
    assert expected <= set(events.Tags()["scalars"])
    assert events.Tags()["images"] == ["validation/episode"]
    assert events.PluginTagToContent("hparams")
    assert len(baseline.Scalars("validation/score")) == len(events.Scalars("validation/score")) == 2


def test_resuming_restores_optimiser_schedule_and_steps(run):
    folder, saved = RunFolder(run), last(run)
    trainer = Trainer(folder.read_config(), folder)
    assert trainer.learner.steps == saved.header["progress"]["steps"] >= 4000
    assert trainer.progress.schedule == 1
    for part, arrays in trainer.learner.state().items():
        assert arrays
        np.testing.assert_equal(arrays, saved.part(part))


def test_a_run_is_never_overwritten(run, capsys):
    before = (run / BEST).read_bytes()
    assert train(*SMALL, "--out", run) == 2
    assert "already exists" in capsys.readouterr().err
    assert (run / BEST).read_bytes() == before


def saved_steps(folder):
    return last(folder).header["progress"]["steps"] if (folder / LAST).exists() else 0


@pytest.mark.parametrize(("how", "code"), [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)])
def test_a_stopped_run_goes_on_to_the_end_of_its_budget(tmp_path, how, code):
    folder = tmp_path / "run"
    flags = [*SMALL, "--steps", "60000", "--checkpoint-seconds", "0.01", "--out", str(folder)]
    with subprocess.Popen([*LAUNCHER, *flags], stderr=subprocess.DEVNULL) as process:
        while saved_steps(folder) == 0 and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(how)
    assert process.returncode == code
    assert 0 < saved_steps(folder) < 60_000
    assert train("--resume", folder) == 0
    assert 60_000 <= saved_steps(folder) < 65_000
    assert train("--resume", folder) == 2
    assert train("--resume", folder, "--steps", 1) == 0
    assert json.loads((folder / "config.json").read_text())["settings"]["steps"] == 60_000


@pytest.fixture
def suite_folder(tmp_path):
    folder = tmp_path / "suite"
    folder.mkdir()
    (folder / "metadata.csv").write_text(
        "test_id,env_id,n_agents,x_dim,y_dim,n_cities,seed\nTest_0,Level_0,9,30,30,2,1"
    )
    return folder


def test_a_run_on_a_relative_path_resumes_from_another_directory(suite_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert train(*SMALL, "--scenario", suite_folder.name, "--steps", 1, "--out", "run") == 0
    monkeypatch.chdir("run")
    assert train("--resume", ".", "--steps", 1) == 0


def test_seeds_on_two_ray_nodes_equal_local_runs(ray_cluster, suite_folder, tmp_path):  # noqa: F811
    flags = [*SMALL, "--steps", "4000", "--scenario", "flatland3/2/0", str(suite_folder)]
    command = [*LAUNCHER, *flags, "--seeds", "1-2", "--ray", ray_cluster.address, "--out", str(tmp_path / "ray")]
    subprocess.run(command, env=ray_cluster.environment, check=True, timeout=600)
    for seed in (1, 2):
        train(*flags, "--seed", seed, "--out", tmp_path / str(seed))
        assert np.array_equal(weights(tmp_path / f"ray/seed-{seed}"), weights(tmp_path / str(seed)))
