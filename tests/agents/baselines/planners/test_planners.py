"""`pp` and `lns`: their plans, their options, and how they meet malfunctions."""

import time
from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from flatgym import DrawnTrain, FlatgymError, Scenario, drawn_scenario
from flatgym.agents.baselines.planners.orders import ORDERS
from flatgym.agents.baselines.planners.validator import violations
from flatgym.agents.baselines.priority import Priority
from flatgym.agents.policy import outcome, play
from flatgym.agents.registry import new_policy
from flatgym.engines.engine import new_engine
from flatgym.engines.world import new_world
from flatgym.scenarios.instance import Penalties
from flatgym.scenarios.sources import open_source
from support.dispatching import TIMETABLED, arrivals

LINE = "-ABCDEF-"
WAELTER = """
  ||
  DC
-A><B-
"""
RESPONSES = [("pp", "keep-order"), ("pp", "replan"), ("pp", "wait"), ("lns", "repair")]


def crowded(seed, malfunction_interval=0, **settings):
    scenario = Scenario(**{"trains": 20, "cities": 3, "maps": 2, **settings}, malfunction_interval=malfunction_interval)
    return open_source(scenario).draw(seed)


def slow_and_fast(**settings):
    """Head-on on one track, so the order decides who waits. Only the fast train is in a hurry."""
    trains = [DrawnTrain("A", "east", "F", 1 / 3), DrawnTrain("F", "west", "A", latest_arrival=7)]
    return drawn_scenario(LINE, trains, **settings)


@pytest.mark.parametrize("settings", [{}, TIMETABLED], ids=["plain", "timetabled"])
@pytest.mark.parametrize(
    ("name", "options"), [("pp", {}), ("pp", {"group": 3}), ("lns", {"rounds": 100, "on_malfunction": "keep-order"})]
)
def test_a_plan_is_valid_and_arrives_when_it_said(name, options, settings):
    for seed in range(3):
        instance = crowded(seed, **settings)
        world = new_world(instance)
        plan = new_policy(name, **options).plan(world)
        assert not violations(world, plan)
        promised = [route.arrival if route and route.arrival <= instance.step_limit else -1 for route in plan.routes]
        assert arrivals(instance, name, **options) == promised
        assert promised.count(-1) < len(promised) / 2


@pytest.mark.parametrize("settings", [{}, TIMETABLED], ids=["plain", "timetabled"])
@pytest.mark.parametrize(("name", "response"), RESPONSES)
def test_the_plan_stays_valid_through_malfunctions(name, response, settings):
    engine = new_engine(crowded(1, 300, malfunction_duration=(2, 12), **settings))
    policy = new_policy(name, on_malfunction=response, **({"rounds": 100} if name == "lns" else {}))
    policy.start(engine.world)
    while not engine.over:
        actions = policy.act()
        if engine.world.trains["repair"].any():
            assert not violations(engine.world, policy.dispatcher.plan())
        engine.step(actions)
    assert engine.world.trains["breakdowns"].sum() > 3
    assert not engine.world.trains["deadlocked"].any()
    assert outcome(engine.world).arrived > 0.3


@pytest.mark.parametrize(
    ("order", "expected"),
    [
        ("handle", [0, 1, 2]),
        ("-handle", [2, 1, 0]),
        ("path", [2, 1, 0]),
        ("first-conflict", [0, 1, 2]),
        ("conflicts", [2, 0, 1]),
        ("conflicts+path", [2, 1, 0]),
        ("speed", [0, 2, 1]),
        ("steps", [2, 0, 1]),
        ("-departure", [2, 0, 1]),
        ("due", [1, 0, 2]),
        ("earliest-arrival", [0, 1, 2]),
        ("latest-departure", [1, 0, 2]),
    ],
)
def test_orders(order, expected):
    trains = [
        DrawnTrain("A", "east", "F", latest_arrival=30),
        DrawnTrain("F", "west", "B", 1 / 2, latest_arrival=20),
        DrawnTrain("A", "east", "B", earliest_departure=50),
    ]
    world = new_world(drawn_scenario(LINE, trains))
    assert Priority(order, ORDERS, "orders").sort(world, np.arange(3)).tolist() == expected


def test_the_first_in_the_order_goes_first():
    assert arrivals(slow_and_fast(), "pp", orders="handle") == [17, 23]
    assert arrivals(slow_and_fast(), "pp", orders="-handle") == [23, 7]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("pp", {"orders": ["handle", "speed"]}),
        ("pp", {"orders": ["speed", "handle"]}),
        ("pp", {"orders": "handle", "group": 2}),
        ("lns", {"orders": "handle", "rounds": 5}),
    ],
)
def test_several_orders_a_group_and_the_search_each_find_the_better_order(name, options):
    assert arrivals(slow_and_fast(), name, **options) == [23, 7]


def test_the_search_beats_its_first_plan_and_repeats_by_its_seed():
    instance = crowded(0, 900, trains=40)
    first, searched = (play(new_policy("lns", rounds=rounds), new_engine(instance)) for rounds in (0, 300))
    assert searched.score > first.score + 0.01
    once, again, other = (arrivals(instance, "lns", rounds=100, seed=seed) for seed in (1, 1, 2))
    assert once == again != other


def test_the_search_goes_on_while_the_trains_run():
    instance = crowded(0, trains=40)
    short, long = (play(new_policy("lns", rounds=10, step_share=share), new_engine(instance)) for share in (0, 2))
    assert long.score > short.score + 0.005


def test_a_budget_in_seconds_ends_by_the_clock(monkeypatch):
    world, ticks = new_world(crowded(0, trains=40)), count()
    unsearched = new_policy("lns", rounds=0).plan(world)
    new_policy("lns", rounds=1).plan(world)  # numba reads the clock too, as it loads a kernel
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    assert new_policy("lns", seconds=8).plan(world) != unsearched
    assert next(ticks) == 9


@pytest.mark.parametrize(("cancellation_factor", "departs"), [(0.1, False), (5, True)])
def test_a_train_that_cannot_arrive_runs_only_if_that_costs_less(cancellation_factor, departs):
    instance = drawn_scenario(LINE, [DrawnTrain("A", "east", "F", 1 / 4)], step_limit=15)
    instance = replace(instance, penalties=Penalties(cancellation_factor))
    engines = {name: new_engine(instance) for name in ("lns", "pp", "shortest-path")}
    scores = {name: play(new_policy(name), engine).score for name, engine in engines.items()}
    assert (engines["lns"].world.trains["node"][0] >= 0) == departs
    assert scores["lns"] == max(scores["pp"], scores["shortest-path"]) > min(scores["pp"], scores["shortest-path"])


def waelters_case(*breakdowns):
    """Section 6.5.1: the fast train breaks down just before the switch that the slow one is due to enter after it."""
    trains = [DrawnTrain("A", "east", "C"), DrawnTrain("B", "west", "D", 1 / 3)]
    return drawn_scenario(WAELTER, trains, 40, breakdowns)


def test_waelters_case_deadlocks_if_the_plan_is_run_by_the_clock():
    planned, disturbed = new_engine(waelters_case()), new_engine(waelters_case((4, 0, 10)), "flatland")
    policy = new_policy("pp")
    policy.start(planned.world)
    while not planned.over:
        actions = policy.act()
        planned.step(actions)
        disturbed.step(actions)
    assert planned.world.trains["arrival"].tolist() == [5, 11]
    assert disturbed.world.trains["deadlocked"].all()


@pytest.mark.parametrize(("name", "response"), RESPONSES)
def test_waelters_case_only_delays_our_trains(name, response):
    assert arrivals(waelters_case((4, 0, 10)), name, "flatland", on_malfunction=response) == [15, 21]


@pytest.mark.parametrize(
    ("name", "response", "expected"),
    [("pp", "keep-order", [52, 36]), ("pp", "replan", [17, 36]), ("lns", "repair", [17, 36])],
)
def test_replanning_lets_a_train_pass_one_that_broke_down_before_departing(name, response, expected):
    instance = slow_and_fast(breakdowns=[(1, 1, 30)])
    assert arrivals(instance, name, orders="speed", on_malfunction=response) == expected


def test_waiting_halts_even_a_train_on_another_line():
    trains = [DrawnTrain("A", "east", "B"), DrawnTrain("C", "east", "D")]
    instance = drawn_scenario("-A----B-\n\n-C----D-", trains, breakdowns=[(4, 0, 10)])
    assert arrivals(instance, "pp") == [17, 7]
    assert arrivals(instance, "pp", on_malfunction="wait") == [17, 16]


@pytest.mark.parametrize(
    ("name", "options", "complaint"),
    [
        ("pp", {"orders": "fastest"}, "criterion in orders 'fastest'"),
        ("pp", {"orders": []}, "orders must be"),
        ("pp", {"group": 7}, "group must be"),
        ("pp", {"on_malfunction": "panic"}, "on_malfunction 'panic'"),
        ("pp", {"rounds": 5}, "its options: orders"),
        ("lns", {"rounds": 1.5}, "rounds must be"),
        ("lns", {"rounds": 5, "seconds": 1}, "left out"),
        ("lns", {"seconds": float("nan")}, "seconds must be"),
        ("lns", {"neighbourhood": 1}, "neighbourhood must be"),
        ("lns", {"step_share": -1}, "step_share must be"),
        ("net-gain", {"harm_weight": "half"}, "harm_weight must be"),
        ("cpr", {"priority": "due"}, "criterion in priority 'due'"),
        ("random", {"mask": "none"}, "mask 'none'"),
        ("random", {"seed": -1}, "seed must be"),
        ("lsn", {}, "unknown policy 'lsn'"),
    ],
)
def test_a_bad_option_is_named(name, options, complaint):
    with pytest.raises(FlatgymError, match=complaint):
        new_policy(name, **options)
