"""What the compiled engine cannot play, as far as an instance itself shows it."""

from flatgym.core.jit import NONE, UNREACHABLE
from flatgym.scenarios.config import MAX_STEPS
from flatgym.scenarios.instance import DONE, MOVING, Instance, Stop, Train, TrainState


def find_obstacle(instance: Instance) -> str | None:
    """The first thing that the twin could not match step for step, in words that follow "cannot reproduce"."""
    stops = [stop for train in instance.trains for stop in train.stops]
    timed: list[Train | Stop] = [*instance.trains, *stops]
    windows = [(part.earliest_departure, part.latest_arrival) for part in timed]
    resources = instance.network.nodes["resource"][[state.node for state in instance.states if state.node != NONE]]
    obstacles = {
        "gradual acceleration or braking": min(instance.acceleration, instance.braking) < 1,
        f"an episode with no step limit, or one above {MAX_STEPS:,}": instance.step_limit > MAX_STEPS,
        "cells with more than two exits": not instance.network.is_regular,
        "departure or arrival times that are not whole steps": any(time % 1 for times in windows for time in times),
        "a stop that may never be left": any(stop.earliest_departure >= UNREACHABLE for stop in stops),
        "two trains in one cell": len(set(resources.tolist())) < len(resources),
        "a train whose state and place do not agree": not all(map(is_consistent, instance.states)),
        "rewards that remember an unfinished visit to a stop": not all(map(_visits_pair_up, instance.states)),
    }
    return next((obstacle for obstacle, present in obstacles.items() if present), None)


def is_consistent(train: TrainState) -> bool:
    is_on_map, has_arrived = MOVING <= train.state < DONE, train.state == DONE
    return is_on_map == (train.node != NONE) and has_arrived == (train.arrival != NONE) and 0 <= train.progress < 1


def _visits_pair_up(train: TrainState) -> bool:
    """Flatland pairs a platform's arrivals with its departures. The twin keeps at most one that is unpaired."""
    unpaired = {node: len(visits.arrivals) - len(visits.departures) for node, visits in train.visits.items()}
    return all(count - (node == train.node) in (0, -1) for node, count in unpaired.items())
