"""The `rebooking` mask, with the observation and the reward that go with it."""

from dataclasses import replace

import numpy as np
import pytest

import flatgym
from flatgym import DrawnTrain, drawn_scenario
from flatgym.agents.policy import play
from flatgym.agents.registry import new_policy
from flatgym.engines.engine import new_engine
from flatgym.episode.dispatcher import Dispatcher
from flatgym.observations.costs import CostFeatures
from flatgym.rail.network import LEFT, RIGHT
from flatgym.scenarios.instance import SCORINGS
from support.dispatching import arrivals

LINE = "-AB--------CD-"
STATION = r"""
    /-P-\
-AB-<-Q->-CD-
"""


def head_on(fast_due, slow_due):
    """The fast train is booked first, so the slow one is offered to go first."""
    fast = DrawnTrain("A", "east", "D", latest_arrival=fast_due)
    return drawn_scenario(LINE, [fast, DrawnTrain("C", "west", "B", 1 / 2, latest_arrival=slow_due)], 400)


def late_at_a_stop(steps):
    train = DrawnTrain("A", "east", "D", earliest_departure=steps, stops=[("P", 0, 7)])
    return replace(drawn_scenario(STATION, [train], 400), penalties=SCORINGS["ecml2026"])


def offers_and_trains(instance, choice):
    """Answer the first offer with `choice`, and decline the others."""
    engine, offers = new_engine(instance), []
    dispatcher = Dispatcher(engine.world, "rebooking", together=False)
    while not engine.over:
        train = dispatcher.next_decision()
        while train >= 0:
            assert dispatcher.dispatch.statuses["mask"][train].tolist() == [1, 1, 0]
            offers.append((train, dispatcher.dispatch.offers.copy()))
            train = dispatcher.commit(train, choice if len(offers) == 1 else LEFT)
        engine.step(dispatcher.dispatch.actions)
    return offers, engine.world.trains


@pytest.mark.parametrize("choice", [LEFT, RIGHT])
def test_each_choice_arrives_when_it_said(choice):
    ((train, offers), *_), trains = offers_and_trains(head_on(13, 20), choice)
    assert (train, offers["displaced"].tolist(), offers["skips_stop"].any()) == (1, [0, 1], False)
    assert trains["arrival"][1] == offers["arrival"][choice]
    assert trains["arrival"].argmin() == choice


def test_gain_and_harm_are_the_changes_in_the_penalties():
    """Both trains are late either way, so each step costs 1, and 0.02 for the track that it holds."""
    ((_, offers), *_), taken = offers_and_trains(head_on(0, 0), RIGHT)
    change = taken["total_reward"] - offers_and_trains(head_on(0, 0), LEFT)[1]["total_reward"]
    assert change[1] > 0 > change[0]
    assert offers[RIGHT][["gain", "harm"]].tolist() == pytest.approx((1.02 * change[1], -1.02 * change[0]))


@pytest.mark.parametrize("late", [20, 200])
def test_a_late_train_is_offered_once_to_skip_its_stop(late):
    offers, skipped = offers_and_trains(late_at_a_stop(late), RIGHT)
    served = offers_and_trains(late_at_a_stop(late), LEFT)[1]
    assert [offer["skips_stop"].tolist() for _, offer in offers] == [[False, True]]
    assert skipped["total_reward"][0] == -50
    assert offers[0][1]["gain"][RIGHT] == pytest.approx(-50 - served["total_reward"][0], abs=0.1)


def test_a_punctual_train_is_asked_nothing():
    instance = drawn_scenario(STATION, [DrawnTrain("A", "east", "D", stops=[("P", 20, 20)])])
    offers, trains = offers_and_trains(instance, RIGHT)
    assert (offers, trains["total_reward"].tolist()) == ([], [0])


def test_the_rule_weighs_gain_against_harm_where_always_go_does_not():
    assert np.argmin(arrivals(head_on(300, 20), "net-gain")) == 1
    assert np.argmin(arrivals(head_on(13, 90), "net-gain", harm_weight=1)) == 0
    scores = [play(new_policy(name), new_engine(late_at_a_stop(20))).score for name in ("net-gain", "rebooking")]
    assert scores[0] > scores[1] == 1 - 50 / 400


def test_a_learner_sees_the_gain_and_is_paid_it():
    env = flatgym.parallel_env(late_at_a_stop(200), observation="costs", mask="rebooking", reward="rebooking")
    observations, _ = env.reset(seed=0)
    seen = CostFeatures(*observations["train_0"]["observation"])
    rewards = env.step({"train_0": RIGHT})[1]
    assert (seen.is_offered, seen.skips_stop, seen.harm) == (1, 1, 0)
    assert 20 * np.sinh(5 * seen.gain) == pytest.approx(100 * rewards["train_0"], rel=1e-4)
    assert rewards["train_0"] == pytest.approx(0.5, abs=0.02)
