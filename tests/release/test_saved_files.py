"""Runs and results that the release saved open whole, resume and extend. `save_fixtures.py` made them."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors
import safetensors.numpy

import flatgym
from flatgym.scenarios.io.railenv import to_rail_env
from flatgym.scenarios.sources import open_source
from release.frozen_program import command, holds, read_json

SAVED = Path(__file__).with_name("saved")
AGENTS = ["dqn", "ppo", "gnn"]
INSTANCES = "--tests 0,2 --levels 0-1 --workers 0"
# The release did not cap each train's loss at the step limit, as Flatland does. That changed these two scores.
UNCAPPED = [("gnn/last.safetensors", f"flatland3/0/{level}", "score") for level in (0, 1)]

event_accumulator = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SAVED, tmp_path / "copy"))


def figures(folder):
    names = "score", "arrived", "on_time", "deadlocked"
    rows = read_json(Path(folder, "results.json"))["episodes"]
    return {(row["policy"], row["instance"], name): row[name] for row in rows for name in names}


def curve(run):
    with Path(run, "curve.csv").open() as file:
        return [{name: float(cell) for name, cell in row.items() if cell} for row in csv.DictReader(file)]


def logged_steps(run):
    return [event.step for event in event_accumulator.EventAccumulator(str(run)).Reload().Scalars("validation/score")]


def header(path):
    with safetensors.safe_open(path, "np") as file:
        return json.loads(file.metadata()["flatgym"])


def weights(run):
    arrays = safetensors.numpy.load_file(Path(run, "last.safetensors"))
    return np.sort(np.concatenate([array.ravel() for name, array in arrays.items() if name.startswith("network")]))


def scores_on_flatland(policy, instance):
    """Without the cap, and as Flatland gives it."""
    env, policy = to_rail_env(open_source(instance).draw(None)), flatgym.policy(policy)
    handles, limit = env.get_agent_handles(), env._max_episode_steps
    totals = np.zeros(len(handles))
    while not env.dones["__all__"]:
        rewards = env.step(policy.act_many(handles, [env] * len(handles)))[1]
        totals += [rewards[handle] for handle in handles]
    return 1 + totals.mean() / limit, env.rewards.normalize(*totals, num_agents=len(handles), max_episode_steps=limit)


@pytest.mark.parametrize("agent", AGENTS)
def test_a_run_plays_as_it_did(agent):
    command("evaluate.py", f"{agent} {agent}/last.safetensors {INSTANCES} --out again")
    then = {key: value for key, value in figures("results").items() if key[0].startswith(agent)}
    for key in then.keys() & UNCAPPED:
        uncapped, capped = scores_on_flatland(*key[:2])
        assert then[key] == pytest.approx(uncapped)
        then[key] = capped
    assert len(then) == 32 and figures("again") == pytest.approx(then)


@pytest.mark.parametrize("agent", AGENTS)
def test_a_run_trains_further_from_its_own_weights(agent):
    command("train.py", f"--resume {agent} --steps 2000")
    then, now = (header(folder / agent / "last.safetensors")["progress"] for folder in (SAVED, Path()))
    assert now["steps"] >= then["steps"] + 2000 and now["best"] >= then["best"]
    assert 0 < np.abs(weights(agent) - weights(SAVED / agent)).mean() < 0.02
    assert holds(read_json(f"{agent}/config.json")["settings"], read_json(SAVED / agent / "config.json")["settings"])

    old_rows, rows = curve(SAVED / agent), curve(agent)
    assert len(rows) > len(old_rows) and all(holds(row, old) for row, old in zip(rows, old_rows, strict=False))
    assert logged_steps(agent) == [row["steps"] for row in rows]
    if now["best"] == then["best"]:
        assert Path(agent, "best.safetensors").read_bytes() == (SAVED / agent / "best.safetensors").read_bytes()
    command("evaluate.py", f"{agent} {agent}/last.safetensors --scenario flatland3/0/0 --workers 0")


def test_an_interrupted_run_finishes_its_budget():
    budget = read_json("dqn/config.json")["settings"]["steps"]
    assert curve("dqn")[-1]["steps"] < 0.9 * budget
    command("train.py", "--resume dqn")
    assert budget <= curve("dqn")[-1]["steps"] < 1.2 * budget


def test_a_results_folder_takes_more_policies_and_loses_nothing():
    command("evaluate.py", f"dqn cpr idle {INSTANCES} --out results")
    then, now = figures(SAVED / "results"), figures("results")
    assert {policy for policy, *_ in now} == {"dqn", "cpr", "idle"}
    assert all(value == pytest.approx(then[key]) for key, value in now.items() if key[0] != "idle")
    for name in ("results.csv", "results.json", "report.html"):
        assert Path("results/earlier/1", name).read_bytes() == (SAVED / "results" / name).read_bytes()
    assert Path("results/journal.jsonl").read_bytes().startswith((SAVED / "results/journal.jsonl").read_bytes())


def test_the_fixtures_hold_no_path_of_the_machine_that_made_them():
    files = [path for path in SAVED.rglob("*") if path.is_file()]
    assert files and not [path for path in files if re.search(rb"/(home|root|tmp|work|Users)/", path.read_bytes())]
