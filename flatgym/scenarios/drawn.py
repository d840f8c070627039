"""Small scenarios drawn as text, for tests and teaching."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from flatgym.errors import pick, require
from flatgym.jit import NONE
from flatgym.rail.drawing import read_drawing
from flatgym.rail.network import HEADINGS
from flatgym.scenarios.config import MAX_STEPS
from flatgym.scenarios.generation import exact_speed
from flatgym.scenarios.instance import BREAKDOWN, Instance, Stop, Train


class DrawnTrain(NamedTuple):
    """A train between named cells. Several letters, as in "BC", are alternatives."""

    start: str
    heading: str  # north, east, south or west
    target: str
    speed: float | Fraction = 1
    earliest_departure: int = 0
    latest_arrival: int | None = None  # by default, the step limit
    stops: Sequence[tuple[str, int, int]] = ()  # platforms, earliest departure, latest arrival


def drawn_scenario(
    drawing: str,
    trains: Sequence[DrawnTrain],
    step_limit: int = 100,
    breakdowns: Iterable[tuple[int, int, int]] = (),
) -> Instance:
    """A scenario on a drawn map. Each breakdown is the step in which it starts, the train, and its duration."""
    network, names = read_drawing(drawing)

    def nodes(letters: str) -> tuple[int, ...]:
        return tuple(sorted(node for letter in letters for node in network.nodes_in(pick(names, letter, "cell"))))

    def read(train: DrawnTrain) -> Train:
        start = pick(names, train.start, "cell"), pick(HEADINGS, train.heading, "heading")
        require(network.node(start) != NONE, f"the heading at {train.start}", train.heading, "along the track")
        require(0 < train.speed <= 1, "speed", train.speed, "above 0 and at most 1")
        require(train.target, "target", train.target, "the name of a cell")
        due = step_limit if train.latest_arrival is None else train.latest_arrival
        stops = tuple(Stop(nodes(letters), *window) for letters, *window in train.stops)
        return Train(start, nodes(train.target), exact_speed(train.speed), train.earliest_departure, due, stops)

    require(trains, "trains", trains, "at least one train")
    require(0 < step_limit <= MAX_STEPS, "step_limit", step_limit, f"from 1 to {MAX_STEPS}")
    events = sorted(map(tuple, breakdowns))
    for time, train, duration in events:
        valid = time > 0 and 0 <= train < len(trains) and duration > 0
        require(valid, "a breakdown", (time, train, duration), "a step from 1, a train's index and a duration")
    fleet = tuple(read(DrawnTrain(*train)) for train in trains)
    return Instance(network, fleet, step_limit, breakdowns=np.array(events, BREAKDOWN))
