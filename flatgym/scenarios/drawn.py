"""Small scenarios drawn as text, for tests and teaching."""

import textwrap
from collections.abc import Iterable, Sequence
from fractions import Fraction
from numbers import Real
from typing import NamedTuple

import numpy as np

from flatgym.core.checks import is_whole
from flatgym.core.errors import pick, require
from flatgym.core.jit import NONE
from flatgym.rail.drawing import read_drawing
from flatgym.rail.network import HEADINGS
from flatgym.scenarios.config import MAX_SIDE, MAX_STEPS, MAX_STOPS, MAX_TRAINS
from flatgym.scenarios.generation import exact_speed
from flatgym.scenarios.instance import Instance, Stop, Train
from flatgym.scenarios.malfunctions import BREAKDOWN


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
    lines = textwrap.dedent(drawing).strip("\r\n").splitlines()
    side = max([len(lines), *(len(line.rstrip()) for line in lines)])
    require(side <= MAX_SIDE, "the drawing's side", side, f"at most {MAX_SIDE} cells")
    require(trains, "trains", trains, "at least one train")
    require(len(trains) <= MAX_TRAINS, "the number of trains", len(trains), f"at most {MAX_TRAINS:,}")
    network, names = read_drawing(drawing)

    def nodes(letters: str) -> tuple[int, ...]:
        return tuple(sorted(node for letter in letters for node in network.nodes_in(pick(names, letter, "cell"))))

    def read(train: DrawnTrain) -> Train:
        start = pick(names, train.start, "cell"), pick(HEADINGS, train.heading, "heading")
        require(network.node(start) != NONE, f"the heading at {train.start}", train.heading, "along the track")
        is_speed = isinstance(train.speed, Real) and 0.01 <= train.speed <= 1
        require(is_speed, "speed", train.speed, "from 0.01 to 1")
        require(train.target, "target", train.target, "the name of a cell")
        due = step_limit if train.latest_arrival is None else train.latest_arrival
        require(is_whole(train.earliest_departure), "earliest_departure", train.earliest_departure, "a whole number")
        require(is_whole(due), "latest_arrival", due, "a whole number")
        require(len(train.stops) <= MAX_STOPS, "the number of stops", len(train.stops), f"at most {MAX_STOPS}")
        for stop in train.stops:
            is_stop = len(stop) == 3 and stop[0] and all(map(is_whole, stop[1:]))
            require(is_stop, "a stop", stop, "its platforms, earliest departure and latest arrival")
        stops = tuple(Stop(nodes(letters), *window) for letters, *window in train.stops)
        return Train(start, nodes(train.target), exact_speed(train.speed), train.earliest_departure, due, stops)

    require(is_whole(step_limit) and 0 < step_limit <= MAX_STEPS, "step_limit", step_limit, f"from 1 to {MAX_STEPS}")
    events = sorted(map(tuple, breakdowns))
    for event in events:
        valid = len(event) == 3 and all(map(is_whole, event)) and min(event[::2]) > 0 and 0 <= event[1] < len(trains)
        require(valid, "a breakdown", event, "a step from 1, a train's index and a duration")
    fleet = tuple(read(DrawnTrain(*train)) for train in trains)
    return Instance(network, fleet, step_limit, breakdowns=np.array(events, BREAKDOWN))
