"""Limits, the fallback, notes and bad options."""

import threading
from dataclasses import replace
from fractions import Fraction
from itertools import count

import numpy as np
import pytest

from flatgym import FlatgymError, drawn_scenario
from flatgym.agents.baselines.optimal import Solver, budget, milp
from flatgym.agents.baselines.optimal.solver import SOLVERS
from flatgym.agents.baselines.planners.plan import Status
from flatgym.agents.baselines.planners.validator import violations
from flatgym.agents.policy import play
from flatgym.agents.registry import new_policy
from flatgym.engines.engine import new_engine
from flatgym.engines.world import new_world
from flatgym.rail.network import MOVE_FORWARD
from support.evaluating import evaluate
from support.optimal import corridor_instance, finish_highs, random_instance

LINE = "-ABCDEF-"


@pytest.mark.parametrize("name", SOLVERS)
def test_the_policy_brings_all_home_despite_a_breakdown(name):
    instance = drawn_scenario(LINE, [("A", "east", "C"), ("C", "west", "A")], breakdowns=[(3, 0, 9), (3, 1, 4)])
    policy = new_policy(name, time_limit=600)
    assert play(policy, new_engine(instance)).arrived == 1
    assert policy.note == ("feasible plan" if name == "cbs-corridor" else "optimal plan")


@pytest.mark.parametrize("name", SOLVERS)
def test_a_time_out_falls_back_to_pp_and_says_so(name):
    policy = new_policy(name, time_limit=1e-9)
    assert play(policy, new_engine(corridor_instance(3))).arrived == 1
    assert policy.result.plan.status == Status.MISSING
    assert policy.note == "no plan, fell back to pp: it reached its time limit of 1e-09 s"


@pytest.mark.parametrize(
    ("name", "options"), [*((name, {}) for name in SOLVERS), ("od-id", {"search": "joint"})], ids=str
)
def test_a_search_stops_as_soon_as_its_clock_runs_out(name, options):
    clock = count()  # a second for each look
    result = Solver(name, time_limit=400, **options).solve(new_world(random_instance(8, 12)), clock.__next__)
    assert 360 < next(clock) <= 400
    assert "time limit" in result.note
    finish_highs()


def test_anytime_keeps_its_best_plan_when_cut_short():
    world = new_world(random_instance(8, 4))
    result = Solver("anytime", time_limit=3000).solve(world, count().__next__)
    assert (result.plan.status, "time limit" in result.note) == (Status.FEASIBLE, True)
    assert result.lower_bound < result.cost
    assert not violations(world, result.plan)


def test_milp_keeps_its_best_plan_when_cut_short(monkeypatch):
    world, answer = new_world(random_instance(8, 3)), milp._Answer
    has_plan, is_late = threading.Event(), threading.Event()

    def watch(values, bound):
        if values is not None:
            has_plan.set()
        return answer(values, bound)

    def clock():  # time runs out when HiGHS first asks after it has found a plan
        if has_plan.is_set() and threading.current_thread().name == "HiGHS":
            is_late.set()
        return 1000 * is_late.is_set()

    monkeypatch.setattr(milp, "_Answer", watch)
    result = Solver("milp", time_limit=600).solve(world, clock)
    finish_highs()
    assert (result.plan.status, "time limit" in result.note) == (Status.FEASIBLE, True)
    assert result.lower_bound <= Solver("od-id", time_limit=600).solve(world).cost <= result.cost
    assert not violations(world, result.plan)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_search_stops_at_its_memory_limit(name, monkeypatch):
    monkeypatch.setattr(budget, "MEMORY_LIMIT", 200_000)
    assert "memory limit" in Solver(name, time_limit=600).solve(new_world(random_instance(8, 12))).note


def test_milp_refuses_a_programme_that_is_too_large(monkeypatch):
    monkeypatch.setattr(milp, "MAX_VARIABLES", 20)
    assert "more than 20 variables" in Solver("milp").solve(new_world(corridor_instance(3))).note


@pytest.mark.parametrize("name", SOLVERS)
def test_trains_that_cannot_arrive_even_alone_stay_off_the_map(name):
    trains = [("A", "east", "F", 0.25), ("A", "east", "F")]
    result = Solver(name, time_limit=600).solve(new_world(drawn_scenario(LINE, trains, step_limit=10)))
    assert (result.plan.routes[0], result.cost) == (None, 7)
    assert "1 of the trains cannot arrive" in result.note
    assert play(new_policy(name), new_engine(drawn_scenario(LINE, trains, step_limit=3))).arrived == 0


def test_what_the_solvers_do_not_model_is_refused_with_a_note():
    instance = drawn_scenario(LINE, [("A", "east", "F")])
    slow_start = replace(instance, trains=(instance.trains[0]._replace(start_speed=Fraction(1, 2)),))
    assert "below their top speed" in Solver("cbs").solve(new_world(slow_start)).note
    engine = new_engine(instance)
    for _ in range(3):
        engine.step(np.array([MOVE_FORWARD]))
    result = Solver("cbs").solve(engine.world)
    assert (result.plan.status, "already departed" in result.note) == (Status.MISSING, True)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cbs", {"objective": "lateness"}, "unknown objective 'lateness'"),
        ("cbs", {"tie_break": "E"}, "unknown tie_break 'E'; choose from A, B, C, D"),
        ("cbs", {"time_limit": 0}, "time_limit must be"),
        ("cbs", {"time_limit": float("nan")}, "time_limit must be"),
        ("cbs", {"time_limit": "5"}, "time_limit must be"),
        ("cbs-corridor", {"prune": "no"}, "prune must be"),
        ("od-id", {"search": "bfs"}, "unknown search 'bfs'"),
        ("anytime", {"max_group": 0}, "max_group must be"),
        ("milp", {"tie_break": "A"}, "milp has no option 'tie_break'; its options: objective, time_limit"),
    ],
)
def test_bad_options_are_refused_by_name(name, options, message):
    with pytest.raises(FlatgymError, match=message):
        new_policy(name, **options)


def test_the_results_show_a_fallback(tmp_path, capsys):
    assert evaluate("cbs,time_limit=1e-9", "--scenario", "flatland3/0/0", "--out", tmp_path) == 0
    assert "fell back to pp" in capsys.readouterr().out
    assert "fell back to pp" in (tmp_path / "results.csv").read_text()
