import importlib.util
import re
import time

import numba
import numpy as np
import pytest
from scipy import stats

import flatgym
from flatgym import DrawnTrain, drawn_scenario
from flatgym.agents.baselines.rules import Idle
from flatgym.agents.experiments.evaluation.results import EpisodeResult, Results
from flatgym.agents.policy import play
from flatgym.agents.registry import new_policy
from flatgym.engines.engine import new_engine
from flatgym.engines.metrics import CAUSES
from support import shared_file
from support.evaluating import evaluate, metrics, saved


@pytest.fixture(scope="module")
def referee():
    spec = importlib.util.spec_from_file_location("referee", shared_file("referee.py"))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize(
    ("policy", "test", "salt", "scoring"),
    [
        ("cpr", 1, 0, "default"),
        ("cpr", 0, 5, "default"),
        ("shortest-path", 2, 0, "ecml2026"),
        ("baseline", 1, 0, "ecml2026"),
    ],
)
def test_figures_equal_the_referees(referee, tmp_path, policy, test, salt, scoring):
    if policy == "baseline":
        pytest.importorskip("flatland_baselines")
    assert (
        evaluate(policy, "--tests", test, "--levels", 1, "--salt", salt, "--scoring", scoring, "--out", tmp_path) == 0
    )
    (ours,), (row,) = saved(tmp_path)["episodes"], referee.rows("flatland3", {test}, {1})
    theirs = referee.episode(policy, salt, scoring, row)
    for name in ("score", "arrived", "deadlocked"):
        assert ours[name] == pytest.approx(theirs[name], abs=1e-12)
    assert sum(ours[f"loss_{cause}"] for cause in CAUSES) == pytest.approx(1 - ours["score"])
    assert (ours["deadlocked"] > 0) == (policy == "shortest-path")


def test_on_time_and_deadlocked_on_a_drawn_map():
    trains = [
        DrawnTrain("A", "east", "B"),
        DrawnTrain("B", "west", "A"),
        DrawnTrain("C", "east", "D", latest_arrival=3),
        DrawnTrain("E", "east", "F"),
    ]
    outcome = play(new_policy("shortest-path"), new_engine(drawn_scenario("-A----B-\n-C----D-\n-E----F-", trains)))
    assert (outcome.arrived, outcome.on_time, outcome.deadlocked) == (0.5, 0.25, 0.5)


def test_a_train_that_stands_for_ever_is_a_standstill_and_no_deadlock():
    trains = [DrawnTrain("A", "east", "B"), DrawnTrain("B", "west", "A"), DrawnTrain("C", "east", "D")]
    trains.append(DrawnTrain("E", "east", "F"))

    class Halting(Idle):
        """Trains 0 and 1 meet head-on, train 2 halts on the map, and train 3 never departs."""

        def start(self, world):
            self.world = world

        def act(self):
            return np.array([2, 2, 2 if self.world.clock["time"][0] < 3 else 4, 0])

    scenario = drawn_scenario("-A----B-\n-C----D-\n-E----F-", trains)
    row = flatgym.evaluate([Halting()], scenario=scenario, workers=0).iloc[0]
    assert (row["arrived"], row["deadlocked"], row["standstill"]) == (0, 0.5, 0.25)


def test_the_loss_by_cause_and_the_score_alone(capsys):
    trains = [DrawnTrain("A", "east", "B", latest_arrival=7), DrawnTrain("B", "west", "A", latest_arrival=7)]
    scenario = drawn_scenario("-A----B-", trains, step_limit=50)
    idle, cpr = flatgym.evaluate(["idle", "cpr"], scenario=scenario, scoring="ecml2026", workers=0).itertuples()
    assert (idle.score, idle.loss_cancelled, idle.loss_late_at_target) == pytest.approx((0.4, 0.6, 0))  # 5 x 6 cells
    assert cpr.score_alone == idle.score_alone == 1 > cpr.score
    assert (cpr.loss_late_at_target, cpr.loss_cancelled) == pytest.approx((1 - cpr.score, 0))
    printed = capsys.readouterr().out
    assert "alone: score 1.0000" in printed and re.search(r"idle +0.6000 +0.0000 +0.6000", printed)


def test_policy_time_counts_thinking_and_not_compiling(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(numba.core.event, "timer", lambda: clock[0])

    @numba.extending.overload(placeholder := lambda: None)
    def slow_to_compile():
        clock[0] += 100
        return lambda: None

    class Thinking(Idle):
        def start(self, world):
            super().start(world)
            numba.njit(lambda: placeholder())()

        def act(self):
            clock[0] += 1
            return super().act()

    outcome = play(Thinking(), new_engine(drawn_scenario("-A--B-", [DrawnTrain("A", "east", "B")], step_limit=5)))
    assert clock[0] > 100
    assert outcome.policy_seconds == 5


def test_intervals_are_students_and_differences_are_paired():
    scores = {"old": np.array([0.5, 0.9, 0.7, 0.6]), "new": np.array([0.52, 0.93, 0.7, 0.59])}
    episodes = [
        EpisodeResult(policy, str(level), 0, level, 7, score, 0, 0, 0, 0, "", "")
        for policy, column in scores.items()
        for level, score in enumerate(column)
    ]
    old, new = Results(episodes, "old").summaries()
    for (mean, margin), test in [
        (new.means["score"], stats.ttest_1samp(scores["new"], 0)),
        (new.differences["score"], stats.ttest_rel(scores["new"], scores["old"])),
    ]:
        assert (mean - margin, mean + margin) == pytest.approx(test.confidence_interval(0.95))
    assert (new.record, old.differences) == ((2, 1, 1), {})


def test_every_policy_meets_the_same_malfunctions_on_either_engine(tmp_path):
    draws = ["--scenario", "flatland3/0", "--validation", "--episodes", 2]
    evaluate("cpr", "random", "random,mask=cpr", "random,seed=1", *draws, "--out", tmp_path / "a")
    evaluate("random", *draws, "--engine", "flatland", "--out", tmp_path / "b")
    random = metrics(tmp_path / "a", "random")
    assert random == metrics(tmp_path / "a", "random,mask=cpr") == metrics(tmp_path / "b", "random")
    assert random != metrics(tmp_path / "a", "random,seed=1")
    assert random[0] != random[1]
