"""`flatgym.evaluate`."""

import functools
import inspect
import random
import re
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest

import flatgym
from flatgym import DrawnTrain, FlatgymError, Scenario, drawn_scenario
from flatgym.agents.experiments.evaluation.settings import Evaluation
from flatgym.scenarios.io.railenv import to_rail_env
from flatgym.scenarios.sources import open_source
from support import CHECKOUT
from support.evaluating import METRICS, evaluate, saved
from support.own_policies import Forward, Observing

ONE = {"scenario": "flatland3/0/0", "workers": 0}
SCRIPT = """
import numba, numpy as np, flatgym

print("the script runs")
turns = []

def every_other(observation):
    turns.append(0)
    return np.flatnonzero(observation["action_mask"])[-(len(turns) % 2)]

@numba.njit
def look(state, train):
    return np.array([train, state.step_limit - state.time, len(state.trains)], np.float32)

first = flatgym.as_policy(lambda observation: observation["action_mask"].argmax(), observation=look, mask="cpr")
policies = {"first": first, "a": flatgym.as_policy(every_other), "b": flatgym.as_policy(every_other)}
table = flatgym.evaluate(policies, tests=0, levels=range(3), workers=1)
assert not any(table["error"]) and table["arrived"].min() > 0
assert list(table["score"][3:6]) == list(table["score"][6:]), "an episode saw another's state"
"""


@pytest.fixture(autouse=True)
def no_charts(monkeypatch):
    monkeypatch.setattr("flatgym.agents.experiments.evaluation.report.page.draw_charts", lambda _: {})


def metrics(table, policy):
    return table[table["policy"] == policy][list(METRICS)].to_numpy().tolist()


def test_it_takes_every_flag_with_the_same_default():
    defaults = {name: parameter.default for name, parameter in inspect.signature(flatgym.evaluate).parameters.items()}
    assert defaults | {"policies": ()} == vars(Evaluation()) | {"quiet": False}


def test_it_gives_the_rows_tables_and_intervals_of_the_command(tmp_path, capsys):
    assert evaluate("idle", "cpr", "--tests", "0", "--levels", "0-2", "--out", tmp_path) == 0
    printed, summary, rows = capsys.readouterr().out, saved(tmp_path)["summary"], (tmp_path / "results.csv").read_text()
    table = flatgym.evaluate(["idle", "cpr"], tests=np.int64(0), levels=[0, 1, 2], out=tmp_path, workers=0)
    assert capsys.readouterr().out == printed
    assert table.attrs["summary"] == summary
    assert (tmp_path / "results.csv").read_text() == rows
    pd.testing.assert_frame_equal(table, pd.read_csv(tmp_path / "results.csv", keep_default_na=False))


def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("the script runs") == 1
    assert "Paired differences from first" in done.stdout


def test_the_manuals_example(monkeypatch, capsys):
    manual = (CHECKOUT / "docs/evaluation.md").read_text(encoding="utf-8")
    monkeypatch.setattr(flatgym, "evaluate", functools.partial(flatgym.evaluate, workers=0))
    exec(re.search(r"## From Python.*?```python\n(.*?)```", manual, re.S)[1], {})
    assert re.search(r"{'mean': -?0\.\d+, 'interval': \[", capsys.readouterr().out)


def test_objects_play_as_their_names_do_and_ours_on_the_twin(monkeypatch):
    policies = {"named": "support.own_policies:Forward", "object": Forward(), "cpr": "cpr"}
    table = flatgym.evaluate(policies, **ONE)
    assert metrics(table, "named") == metrics(table, "object") != metrics(table, "cpr")
    monkeypatch.setattr("flatland.envs.rail_env.RailEnv.step", None)
    assert metrics(flatgym.evaluate({"ours": flatgym.policy("cpr")}, **ONE), "ours") == metrics(table, "cpr")


def test_a_policy_comes_with_its_observation_builder():
    from flatland.envs.observations import GlobalObsForRailEnv

    table = flatgym.evaluate({"mine": (Observing(), GlobalObsForRailEnv())}, **ONE)
    assert list(table["error"]) == ["RuntimeError: saw tuple"]


def test_a_changed_object_is_never_taken_from_the_folder(tmp_path):
    first, second = (flatgym.evaluate({"mine": Forward(action)}, out=tmp_path, **ONE) for action in (0, 2))
    assert first["arrived"][0] == 0 < second["arrived"][0]


def test_an_object_that_cannot_be_pickled_plays_here(caplog):
    policy = Forward()
    policy.lock = threading.Lock()
    assert flatgym.evaluate([policy], scenario="flatland3/0/0")["arrived"][0] > 0
    assert "cannot be sent to other processes" in caplog.text


def test_the_callers_random_numbers_go_on():
    np.random.seed(5)
    random.seed(5)
    flatgym.evaluate("idle", **ONE)
    assert (np.random.rand(), random.random()) == (np.random.RandomState(5).rand(), random.Random(5).random())


def test_a_policy_that_samples_with_torch_repeats_itself():
    torch = pytest.importorskip("torch")
    policy = flatgym.as_policy(lambda seen: torch.multinomial(torch.tensor(seen["action_mask"]).float(), 1))
    torch.manual_seed(1)
    table = flatgym.evaluate({"first": policy, "second": policy}, **ONE)
    assert metrics(table, "first") == metrics(table, "second") and not any(table["error"])
    assert torch.rand(1) == torch.rand(1, generator=torch.Generator().manual_seed(1))


def test_a_running_rail_env_is_played_on_and_left_as_it_is():
    env = to_rail_env(open_source("flatland3/0/0").draw(None))
    for _ in range(30):
        env.step({0: 2})
    for engine in ("auto", "flatland"):
        table = flatgym.evaluate(
            {"a": Forward(), "b": Forward(), "idle": "idle"}, scenario=env, engine=engine, workers=0
        )
        assert metrics(table, "a") == metrics(table, "b") and not any(table["error"])
    assert env._elapsed_steps == 30


def test_scenarios_that_only_python_can_give():
    drawn = drawn_scenario("-A--B-", [DrawnTrain("A", "east", "B")])
    assert list(flatgym.evaluate(["cpr", "idle"], scenario=drawn, workers=0)["arrived"]) == [1, 0]
    table = flatgym.evaluate("idle", scenario=Scenario(trains=3, maps=1), episodes=2, workers=0)
    assert list(table["trains"]) == [3, 3]


def test_drawn_timetables_are_held_out_and_resume(tmp_path, caplog):
    timetables = flatgym.Timetables("flatland3/0", trains=(4, 30), lines=2)
    options = {"scenario": timetables, "episodes": 3, "scoring": "ecml2026", "workers": 0, "quiet": True}
    evaluated = flatgym.evaluate("idle", out=tmp_path, **options)
    validated = flatgym.evaluate("idle", validation=True, **options)
    trained = [len(open_source(timetables).draw(seed).trains) for seed in range(3)]
    assert len({tuple(evaluated["trains"]), tuple(validated["trains"]), tuple(trained)}) == 3
    assert set(evaluated["scoring"]) == {"ecml2026"}
    pd.testing.assert_frame_equal(flatgym.evaluate("idle", out=tmp_path, **options), evaluated)
    assert "3 of 3 episodes are already" in caplog.text


@pytest.mark.parametrize(
    ("policies", "options", "told"),
    [
        ([], {}, "one policy or more"),
        (["cpr", "cpr"], {}, "given twice"),
        ({"mine": lambda observation: 0}, {}, "flatgym.as_policy"),
        ({"mine": Forward}, {}, "make an object"),
        (["cpr"], {"episodes": "many"}, "episodes cannot be 'many'"),
        (["cpr"], {"tests": range(10**15)}, "at most 100,000"),
        (["cpr"], {"scoring": "best"}, "ecml2026"),
        (["cpr"], {"trust_code": "no"}, "trust_code"),
        (["cpr"], {"reference": "lns"}, "among cpr"),
    ],
)
def test_a_mistake_is_named(policies, options, told):
    with pytest.raises(FlatgymError, match=told):
        flatgym.evaluate(policies, **options)
