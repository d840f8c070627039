"""Flags, TOML files, presets, and what bad ones are told."""

import json
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flatgym import FlatgymError
from flatgym.agents.experiments.training.cli import PRESETS, read_command
from flatgym.agents.experiments.training.config import Training, overlay
from flatgym.agents.experiments.training.progress import Curriculum, Progress
from flatgym.agents.learners.checkpoint import BEST, read_checkpoint, write_checkpoint
from flatgym.core.textfiles import read_toml
from flatgym.observations.registry import OBSERVATIONS
from flatgym.scenarios.sources import open_source
from support.evaluating import evaluate
from support.training import SMALL, train

TOML = 'preset = "kopacz"\nmask = "slots"\nsteps = 2e6\n\n[dqn]\nn-step = 3\ngap = 0.25\n'


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_flags_win_over_the_file_and_that_over_the_preset(tmp_path, encoding, newline):
    path = tmp_path / "run.toml"
    path.write_text(TOML, encoding, newline=newline)
    command = read_command(["--config", str(path), "--dqn.n-step", "5", "--minutes", "1"])
    assert (command.observation, command.mask, command.dqn.gap) == ("pairwise", "slots", 0.25)
    assert (command.dqn.n_step, command.minutes, command.steps) == (5, 1, None)


def test_whole_numbers_may_have_an_exponent():
    command = read_command(["--steps", "2e6", "--dqn.replay-size", "1.5e5", "--network.hidden", "1e2", "8"])
    assert repr((command.steps, command.dqn.replay_size, command.network.hidden)) == "(2000000, 150000, (100, 8))"


@pytest.mark.parametrize("name", OBSERVATIONS)
def test_every_observation_can_be_asked_for_and_is_no_users_code(name):
    assert read_command(["--observation", name]).users_code == []


@pytest.mark.parametrize("preset", read_toml(PRESETS))
def test_every_preset_trains(preset, tmp_path):
    assert train("--preset", preset, *SMALL, "--steps", 1, "--out", tmp_path) == 0
    assert (tmp_path / BEST).exists()


@pytest.mark.parametrize(
    ("flags", "told"),
    [
        ("--mask cpx", "cpr"),
        ("--maks cpr", "did you mean --mask"),
        ("--preset none", "waelter"),
        ("--reward none", "congestion"),
        ("--reward-options tip=1", "team_share"),
        ("--observation-options depth", "name=number"),
        ("--scenario flatland4/1", "flatland3"),
        ("--minutes 0", "minutes"),
        ("--minutes 1 --steps 5", "not both"),
        ("--agent gnn --observation tree", "graph"),
        ("--device abacus", "cpu"),
        ("--seeds 5-1", "--seeds"),
        ("--config missing.toml", "missing.toml"),
        ("--resume .", "not a run folder"),
        ("--n-step=3", "did you mean --dqn.n-step?"),
        ("--learning_rate 1 1", "--dqn.learning-rate or --ppo.learning-rate"),
        ("--steps 2.5", "--steps must be INT"),
        ("--steps 1e30", "at most 1,000,000,000,000"),
        ("--threads 100000", "at most 256"),
        ("--validation-episodes 1e9", "at most 10,000"),
        ("--envs 4096 --scenario flatland3/14", "envs must be at most 2,352"),
        ("--validations 1e9", "at most 10,000"),
        ("--seeds 1-5000", "at most 1,000 seeds"),
        ("--seeds 1-2 --reward none", "congestion"),
        ("--observation-options depth=deep", "depth"),
        ("--scoring best", "ecml2026"),
        ("--out caf\udce9", "--out must be a path in UTF-8"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(flags, told, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert train(*flags.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert told in line
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("maks = 1", "mask"),
        ("n_step = 1", "did you mean dqn.n_step?"),
        ("steps = true", "steps"),
        ("dqn.epsilon = 1", "too short"),
        ("[dqn]\nn_step = 'x'", "dqn.n_step"),
        ("steps = ", "line 1"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(text, told, tmp_path, capsys):
    (tmp_path / "run.toml").write_text(text + "\n")
    assert train("--config", tmp_path / "run.toml") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "run.toml" in line
    assert told in line


KEYS = st.sampled_from([*vars(Training()), *vars(Training().dqn), "hidden", "junk"])
ATOMS = st.booleans() | st.integers() | st.floats() | st.text(max_size=4) | st.dates()


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.dictionaries(KEYS, st.recursive(ATOMS, lambda some: st.lists(some) | st.dictionaries(KEYS, some)), max_size=2)
)
def test_any_table_is_read_or_refused_by_name(table):
    try:
        assert isinstance(overlay(Training(), table, "run.toml"), Training)
    except FlatgymError as error:
        assert str(error).startswith("run.toml: ")


def test_a_curriculum_brings_scenarios_in_by_half_way():
    progress = Progress()
    source = Curriculum(open_source(["flatland3/0/0", "flatland3/1-2/0"]), progress)
    for progress.schedule, sizes in [(0, {7}), (0.3, {7, 10}), (0.5, {7, 10, 20})]:
        assert {len(source.draw(seed).trains) for seed in range(6)} == sizes


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert train(*SMALL, "--steps", 1, "--out", folder) == 0
    return folder


def rewrite(path, **policy):
    saved = read_checkpoint(path)
    write_checkpoint(path, {"policy": saved.header["policy"] | policy}, network=saved.part("network"))


@pytest.mark.parametrize(
    ("damage", "told"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "cut short"),
        (lambda path: path.write_text("a letter"), "not a flatgym checkpoint"),
        (lambda path: rewrite(path, observation="tree", observation_options={}), "the observation gives"),
        (lambda path: write_checkpoint(path, {"format": 99}), "version 99"),
    ],
)
def test_a_bad_checkpoint_is_named_with_the_cause(run, damage, told, tmp_path, capsys):
    damage(shutil.copy(run / BEST, tmp_path / BEST))
    assert evaluate(tmp_path, "--scenario", "flatland3/2/0") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert BEST in line
    assert told in line


def test_resume_keeps_the_settings(run, capsys):
    assert json.loads((run / "config.json").read_text())["versions"]["torch"]
    assert train("--resume", run, "--mask", "slots") == 2
    assert "--mask" in capsys.readouterr().err
