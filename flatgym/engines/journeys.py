"""A train's way through its stops: which it can serve, and which it has left behind."""

from collections.abc import Sequence

import numpy as np

from flatgym.core.errors import require
from flatgym.core.jit import NONE, UNREACHABLE
from flatgym.rail.network import Journey, Network
from flatgym.scenarios.instance import Instance, Stop, Train, TrainState

MAX_DISTANCES = 10**9  # entries in all of an instance's distance maps; each takes nine bytes


def journey_of(stops: Sequence[Stop], train: Train) -> Journey:
    return (*(stop.platforms for stop in stops), train.targets)


def require_room(instance: Instance) -> None:
    """Every different rest of a journey has a distance map. Refuse before they fill the memory."""
    nodes, trains = len(instance.network.nodes), instance.trains
    if sum(len(train.stops) + 1 for train in trains) * nodes > MAX_DISTANCES:
        rests = {journey_of(train.stops[call:], train) for train in trains for call in range(len(train.stops) + 1)}
        expectation = f"at most {MAX_DISTANCES // nodes:,} on this map"
        require(len(rests) * nodes <= MAX_DISTANCES, "the trains' different stops and targets", len(rests), expectation)


def reachable_stops(network: Network, start: int, train: Train) -> list[Stop]:
    """Routes skip a stop that cannot be served on the way to the target."""

    def feasible(stops: list[Stop]) -> bool:
        return start != NONE and network.distances(journey_of(stops, train))[start] < UNREACHABLE

    if not train.stops or feasible(list(train.stops)):
        return list(train.stops)
    kept: list[Stop] = []
    for stop in train.stops:
        if feasible([*kept, stop]):
            kept.append(stop)
    return kept


def earliest_ends(network: Network, stops: list[Stop], train: Train) -> list[int]:
    """For each leg, the earliest arrival at the target that the stops still to come allow."""
    ends, journey = [0], journey_of(stops, train)
    for call in reversed(range(len(stops))):
        distances = network.distances(journey[call:])
        cells = min(distances.item(platform) for platform in stops[call].platforms)
        steps = (cells - 1) * train.speed.denominator // train.speed.numerator
        ends.append(max(ends[-1], stops[call].earliest_departure + steps))
    return ends[::-1]


def stops_served(stops: list[Stop], state: TrainState) -> int:
    """How many of its first stops a train is known to have halted at."""
    halts = {node for node, visits in state.visits.items() if visits.halted}
    return next((call for call, stop in enumerate(stops) if halts.isdisjoint(stop.platforms)), len(stops))


def stops_behind(network: Network, start: int, stops: list[Stop], train: Train, state: TrainState) -> int:
    """How many stops a train in mid-episode has served or passed.

    A save does not hold the halts, so the train's place decides: it is on the leg that it is the least detour from.
    """
    served = stops_served(stops, state)
    if state.node == NONE or served == len(stops):
        return served
    journey, to_here = journey_of(stops, train), network.search(((state.node,),)).astype(np.int64)

    def detour(call: int) -> int:
        onward = network.distances(journey[call:])
        if onward[state.node] == UNREACHABLE:
            return 2 * UNREACHABLE
        if state.node in journey[call]:
            return 0
        origins = [node for node in (journey[call - 1] if call else (start,)) if onward[node] < UNREACHABLE]
        return min((to_here[node] + onward[state.node] - onward[node] for node in origins), default=UNREACHABLE)

    return min(range(served, len(stops) + 1), key=detour)
