"""Run folders: what they hold, and how they survive."""

import json
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import flatgym
from flatgym.agents.experiments.training.run_folder import RunFolder
from flatgym.agents.experiments.training.trainer import Trainer
from flatgym.agents.learners.checkpoint import BEST, LAST, read_checkpoint, write_checkpoint
from flatgym.scenarios.sources import open_source
from support.evaluating import metrics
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
    validated_on = open_source("flatland3/2/0", validation=True).draw(0)
    flatgym.evaluate([run / LAST], scenario=validated_on, out=tmp_path, workers=0, quiet=True)
    latest = last(run).header["progress"]["curve"][-1]
    assert metrics(tmp_path, str(run / LAST))[0][:2] == pytest.approx([latest["score"], latest["arrived"]])


def test_tensorboard_has_what_the_manual_lists(run):
    events, baseline = (EventAccumulator(str(path)).Reload() for path in (run, run / "baselines/cpr"))
    expected = {
        *(f"{group}/{name}" for group in ("episode", "validation") for name in ("score", "arrived", "standstill")),
        *(f"time/{part}_share" for part in ("environment", "learning")),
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


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "finished"
    assert train(*SHORT, "--out", folder) == 0
    return folder


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def test_a_run_that_lost_its_last_checkpoint_is_left_alone(copy, capsys):
    (copy / LAST).unlink()
    before = (copy / BEST).read_bytes()
    assert train("--resume", copy, "--steps", 1) == 2
    assert f"has no {LAST}" in capsys.readouterr().err
    assert (copy / BEST).read_bytes() == before


def test_a_run_killed_before_its_first_checkpoint_starts_again(copy, finished):
    for name in (BEST, LAST, "curve.csv"):
        (copy / name).unlink()
    assert train("--resume", copy) == 0
    assert np.array_equal(weights(copy), weights(finished))


@pytest.mark.parametrize("recorded", [-1.0, 2.0], ids=["by_validating_again", "by_its_record"])
def test_the_best_weights_defend_their_place_when_last_has_forgotten_them(copy, recorded):
    best, latest = read_checkpoint(copy / BEST), last(copy)
    write_checkpoint(
        copy / BEST, best.header | {"validation": {"score": recorded, "arrived": 0}}, network=best.part("network")
    )
    latest.header["progress"]["best"] = -1.0
    parts = {part: latest.part(part) for part in ("network", "learned", "optimizer")}
    if recorded < 0:  # the same weights as the best, so no better
        parts["learned"] |= {f"network.{name}": array for name, array in best.part("network").items()}
    write_checkpoint(copy / LAST, latest.header, **parts)
    config = json.loads((copy / "config.json").read_text())
    config["settings"]["dqn"]["learning_starts"] = 100_000
    (copy / "config.json").write_text(json.dumps(config))
    before = (copy / BEST).read_bytes()
    assert train("--resume", copy, "--steps", 1) == 0
    assert (copy / BEST).read_bytes() == before


def test_a_lost_best_is_made_again(copy):
    (copy / BEST).unlink()
    assert train("--resume", copy, "--steps", 1) == 0
    assert read_checkpoint(copy / BEST).header["steps"] >= 4000


def test_diverged_weights_are_never_saved(copy, monkeypatch, capsys):
    def diverge(trainer, _):
        next(trainer.learner.network.parameters()).data.fill_(np.nan)

    monkeypatch.setattr(Trainer, "_advance", diverge)
    assert train("--resume", copy, "--steps", 1) == 2
    assert "diverged" in capsys.readouterr().err
    assert np.isfinite(weights(copy)).all()


@pytest.mark.parametrize(
    ("flags", "told"), [("--dqn.learning-starts 20000", "never updated"), ("--agent ppo", "became 2,400 decisions")]
)
def test_a_budget_too_small_says_so(flags, told, tmp_path, caplog):
    assert train(*SMALL, *flags.split(), "--steps", 10, "--out", tmp_path) == 0
    assert told in caplog.text


def test_a_failed_write_names_its_file(tmp_path, monkeypatch, capsys):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("tensorboard.summary.writer.record_writer.RecordWriter.write", full)
    assert train(*SHORT, "--out", tmp_path) == 2
    assert capsys.readouterr().err == f"error: {tmp_path / 'events.*'}: No space left on device\n"


@pytest.mark.parametrize("module", ["gymnasium", "torch"])
def test_ctrl_c_during_an_import_prints_no_traceback(module, tmp_path):
    hook = f"lambda event, details: event == 'import' and details[0].startswith('{module}.') and signal.raise_signal(2)"
    code = f"import runpy, signal, sys; sys.addaudithook({hook}); runpy.run_path({LAUNCHER[1]!r}, run_name='__main__')"
    done = subprocess.run([LAUNCHER[0], "-c", code, "--out", tmp_path], capture_output=True, text=True, timeout=120)
    assert done.returncode == 130
    assert "Traceback" not in done.stderr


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
