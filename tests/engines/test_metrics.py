"""The score, its loss by cause, and the score of trains that run alone, on values worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from flatland.envs.rewards import DefaultRewards

from flatgym import DrawnTrain, drawn_scenario
from flatgym.engines.alone import score_alone
from flatgym.engines.engine import new_engine
from flatgym.engines.metrics import CAUSES, loss_by_cause, score, statistics
from flatgym.rail.network import DO_NOTHING, MOVE_FORWARD, STOP_MOVING
from flatgym.scenarios.instance import SCORINGS

LINE = "-A-B--C-"  # a train sent forward enters A in step 2, B in step 4 and C in step 7
LIMIT = 1000
FORWARD = [MOVE_FORWARD]
HALT_AT_B = [MOVE_FORWARD] * 4 + [STOP_MOVING, MOVE_FORWARD]  # it leaves B in step 6


def scenario(*trains, limit=LIMIT, **options):
    return replace(drawn_scenario(LINE, trains, limit, **options), penalties=SCORINGS["ecml2026"])


def a_to_c(**timetable):
    return DrawnTrain("A", "east", "C", **timetable)


def played(instance, engine, actions):
    """All trains take these actions, and then the last one for ever."""
    engine, step = new_engine(instance, engine), 0
    while not engine.over:
        engine.step(np.full(len(instance.trains), actions[min(step, len(actions) - 1)]))
        step += 1
    return engine


def test_the_score_is_flatlands():
    rewards = [0.0, -30.0, -500.0]
    assert score(rewards, 100) == pytest.approx(1 - 130 / 300)
    assert score(rewards, 100) == pytest.approx(
        DefaultRewards().normalize(*rewards, num_agents=3, max_episode_steps=100)
    )


@pytest.mark.parametrize("engine", ["compiled", "flatland"])
@pytest.mark.parametrize(
    ("trains", "actions", "penalties"),
    [
        ([a_to_c(latest_arrival=4)], FORWARD, {"late_at_target": 3}),
        ([a_to_c(stops=[("B", 0, 9)])], FORWARD, {"stops_missed": 50}),
        ([a_to_c(stops=[("B", 0, 1)])], HALT_AT_B, {"late_at_stops": 0.5 * 3}),
        ([a_to_c(stops=[("B", 10, 9)])], HALT_AT_B, {"early_departure": 0.5 * 4}),
        ([a_to_c()], [DO_NOTHING], {"cancelled": 5 * 6}),
        ([a_to_c(), DrawnTrain("C", "west", "A")], FORWARD, {"collisions": 250, "late_at_target": 100}),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_each_penalty_goes_to_its_cause(engine, trains, actions, penalties):
    engine = played(scenario(*trains), engine, actions)
    assert loss_by_cause(engine) == pytest.approx({cause: penalties.get(cause, 0) / LIMIT for cause in CAUSES})
    assert statistics(engine.world)["score"] == pytest.approx(1 - sum(penalties.values()) / LIMIT)


@pytest.mark.parametrize("engine", ["compiled", "flatland"])
def test_a_capped_loss_is_shared_out_among_its_causes(engine):
    engine = played(scenario(a_to_c(stops=[("B", 0, 9)]), limit=20), engine, [DO_NOTHING])
    losses = loss_by_cause(engine)
    assert statistics(engine.world)["score"] == 0
    assert (losses["cancelled"], losses["stops_missed"]) == pytest.approx((30 / 80, 50 / 80))


@pytest.mark.parametrize(
    ("instance", "penalty"),
    [
        (scenario(a_to_c(latest_arrival=7), DrawnTrain("C", "west", "A", latest_arrival=7)), 0),
        (scenario(a_to_c(latest_arrival=7), a_to_c(latest_arrival=7)), 0),
        (scenario(a_to_c(latest_arrival=7), breakdowns=[(4, 0, 10)]), 10),
        (scenario(a_to_c(stops=[("B", 20, 9)], latest_arrival=22)), 0),
        (scenario(a_to_c(stops=[("B", 200, 9)], latest_arrival=7)), 50),
        (scenario(a_to_c(latest_arrival=7), breakdowns=[(4, 0, 100)]), 30),
    ],
    ids=["head-on", "one start", "a breakdown", "waiting at a stop", "skipping it", "cancelling"],
)
def test_alone_each_train_loses_only_what_it_must(instance, penalty):
    assert score_alone(instance) == pytest.approx(1 - penalty / LIMIT)


def test_there_is_no_score_alone_without_the_twin():
    assert score_alone(replace(scenario(a_to_c()), unsupported="the rewards Tolls")) is None
