"""Trains posed on a drawn map, and what they see there."""

from fractions import Fraction

import numpy as np

from flatgym import DrawnTrain, drawn_scenario
from flatgym.engines.engine import new_engine
from flatgym.episode.dispatcher import Dispatcher
from flatgym.episode.observing import ObservationWriter
from flatgym.observations.registry import new_observer
from flatgym.scenarios.sources import open_source

#    0123456789012345
YARD = r"""
       K  /-C-F-
-A-B->-+--<-G-D-
-J---/ L
"""
REPAIR = 9  # steps left to train 1 in `busy_yard`


def busy_yard():
    """At time 3, each train but the fifth is still in its first cell. Train 0 enters column c at time c + 2."""
    trains = [
        DrawnTrain("A", "east", "D", earliest_departure=2),
        DrawnTrain("B", "east", "F", speed=0.25),  # ahead of it, broken down
        DrawnTrain("G", "west", "J", speed=0.5),  # oncoming: in column 8 from time 10 to 12
        DrawnTrain("J", "east", "C", speed=Fraction(1, 3)),  # joins in column 5, long after it has passed
        DrawnTrain("B", "east", "G", earliest_departure=50),
        DrawnTrain("K", "north", "L", speed=Fraction(1, 6)),  # crosses column 7 from time 8 to 14
    ]
    return posed(drawn_scenario(YARD, trains, breakdowns=[(3, 1, REPAIR + 1)]), 3)


def shortest_actions(world):
    """Flatland's actions that take every train along its shortest path, whatever is in the way."""
    nodes = world.nodes[np.where(world.trains["node"] < 0, world.services["start"], world.trains["node"])]
    distances = world.distance[world.legs["goal"][world.trains["leg"]][:, None], nodes["exits"]]
    sides = nodes["is_fork"] & (distances[:, 1] < distances[:, 0])
    return nodes["exit_actions"][np.arange(len(nodes)), sides.astype(int)]


def posed(instance, time):
    """A dispatcher whose trains drove blindly up to this time. None of them has a route."""
    engine = new_engine(instance)
    dispatcher = Dispatcher(engine.world, "cpr")  # made later, it would take over and give them routes
    for _ in range(time):
        engine.step(shortest_actions(engine.world))
    dispatcher.open_round()
    dispatcher.survey()
    return instance, dispatcher


def dispatched(instance, time):
    """A dispatcher who has sent every train on as soon as CPR allowed it, up to this time."""
    engine = new_engine(instance)
    dispatcher = Dispatcher(engine.world, "cpr")
    for step in range(time + 1):
        dispatcher.open_round()
        dispatcher.survey()
        if step < time:
            dispatcher.commit_all(dispatcher.dispatch.statuses["mask"].argmax(axis=1))
            engine.step(dispatcher.drive())
    return instance, dispatcher


def look(scene, observation, **options):
    """Every train's observation, as a dict of batches."""
    instance, dispatcher = scene
    writer = ObservationWriter(new_observer(observation, open_source(instance).bounds, options), dispatcher)
    return writer.observer.unpack(writer.observe(np.arange(len(instance.trains))), [writer.view])


def named(fields, values):
    """The first of the values, by the names of a NamedTuple class."""
    return dict(zip(fields._fields, values[: len(fields._fields)].tolist(), strict=True))


def count(number, half=1):
    return number / (half + abs(number))


def fine(steps):
    return count(steps, 15)


def near(distance):
    return 15 / (15 + distance)


def of_limit(steps):
    """For the step limit of 100 that drawn scenarios have."""
    return count(steps, 25)
