"""Trains and timetables on a generated map.

Flatland's own line and timetable generators search the map in Python and keep a distance map for each train: seconds
for a small instance, and 12 GB for a large one. These draw the same random numbers in the same order, so a seed gives
the same instance, but they use the network's shared distance maps.
"""

import functools
import math
from fractions import Fraction
from itertools import pairwise

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE
from flatgym.rail.network import NORTH, Cell, Journey, Network, Place
from flatgym.scenarios.config import Scenario
from flatgym.scenarios.instance import Instance, Stop, Train
from flatgym.scenarios.malfunctions import MalfunctionEffect, Malfunctions, flatland_breakdowns
from flatgym.scenarios.maps import CityMap, MapSettings, city_map

_KEPT_LINES = 2**14  # small maps have few different lines, and every reset draws them again


class _Draws(np.random.RandomState):
    """A RandomState with a quicker way to draw one small number."""

    def __init__(self, bits: np.random.BitGenerator) -> None:
        super().__init__(bits)
        self._word = functools.partial(bits.ctypes.next_uint32, bits.ctypes.state)

    def below(self, count: int) -> int:
        """What `randint(0, count)` gives: masked words until one fits, and none if there is no choice."""
        mask = (1 << (count - 1).bit_length()) - 1
        while (number := mask and self._word() & mask) >= count:
            pass
        return number


def exact_instance(scenario: Scenario, seed: int) -> Instance:
    """What flatland-rl builds from these settings and this seed, malfunctions included."""
    cities = city_map(MapSettings.of(scenario), seed)
    random = _Draws(np.random.MT19937())
    random.set_state(cities.random_state)
    trains, step_limit = _timetabled_trains(scenario, cities, random)
    process = _malfunctions(scenario)
    breakdowns = flatland_breakdowns(MalfunctionEffect(process), random, len(trains), step_limit)
    return Instance(cities.network, trains, step_limit, process, breakdowns)


def fresh_instance(scenario: Scenario, map_seed: int, random: np.random.Generator) -> Instance:
    """New trains, a new timetable and new malfunctions on a cached map."""
    cities = city_map(MapSettings.of(scenario), map_seed)
    cities.network.forget_journeys()  # or a long training run would collect every line's distances
    trains, step_limit = _timetabled_trains(scenario, cities, _Draws(random.bit_generator))
    process = _malfunctions(scenario)
    return Instance(cities.network, trains, step_limit, process, process.draw(random, len(trains), step_limit))


def exact_speed(speed: float | Fraction) -> Fraction:
    """A speed as Flatland reads it: anything within about 0.01 of 1/n is 1/n."""
    if isinstance(speed, Fraction):
        return speed
    unit = Fraction(1, round(1 / speed))
    return unit if abs(unit - speed) <= 0.01 + 1e-5 * speed else Fraction(str(speed))


def _malfunctions(scenario: Scenario) -> Malfunctions:
    interval = scenario.malfunction_interval
    return Malfunctions(1 / interval if interval else 0.0, *scenario.malfunction_duration)


def _timetabled_trains(scenario: Scenario, cities: CityMap, random: _Draws) -> tuple[tuple[Train, ...], int]:
    network, lines = cities.network, []
    for train in range(scenario.trains):
        # Trains come in pairs that serve the same cities in opposite order.
        if train % 2 == 0:
            order = random.permutation(len(cities.stations))[: scenario.intermediate_stops + 2].tolist()
        lines.append(_draw_line(cities, order[:: -1 if train % 2 else 1], random, scenario.intermediate_stops > 0))
    classes = [exact_speed(speed) for speed in scenario.speeds]
    shares = [float(share) for share in scenario.speeds.values()]
    kinds = random.choice(len(classes), scenario.trains, p=shares).tolist()
    speeds = [classes[kind] for kind in kinds]

    if (limit := scenario.step_limit) is not None:
        return tuple(
            Train(start, calls[-1], speed, 0, limit, tuple(Stop(platforms, 0, limit) for platforms in calls[:-1]))
            for (start, calls), speed in zip(lines, speeds, strict=True)
        ), limit

    legs = [_leg_lengths(network, start, calls) for start, calls in lines]
    # Flatland's travel times are exact fractions. Whole numbers of 1 / `unit` round alike, and are far faster.
    unit = math.lcm(*(speed.numerator for speed in classes))
    paces = [unit * speed.denominator // speed.numerator for speed in classes]
    exact_times = [sum(lengths) * paces[kind] for lengths, kind in zip(legs, kinds, strict=True)]
    times = [time / unit for time in exact_times]
    margin = sum(exact_times) / (unit * len(times)) * 0.2
    by_size = 3 * int(8 * (scenario.width + scenario.height + scenario.trains / len(cities.stations)))
    limit = max(min(int(math.ceil(max(times) * 1.5) + margin), by_size), 1)
    allowed = np.ceil(np.array(times) * 1.3 + margin).astype(np.int64)
    departures = random.randint(0, np.maximum(limit - int(limit * 0.05) - allowed, 1))
    windows = zip(departures.tolist(), (departures + allowed).tolist(), strict=True)
    return tuple(
        Train(start, calls[-1], speed, *window, _stops(calls, lengths, *window) if len(calls) > 1 else ())
        for (start, calls), speed, lengths, window in zip(lines, speeds, legs, windows, strict=True)
    ), limit


def _stops(calls: Journey, lengths: tuple[int, ...], leaves: int, arrives: int) -> tuple[Stop, ...]:
    return tuple(
        Stop(platforms, leaves + sum(lengths[: call + 1]), arrives - sum(lengths[call + 1 :]))
        for call, platforms in enumerate(calls[:-1])
    )


def _draw_line(cities: CityMap, order: list[int], random: _Draws, drop_unreachable: bool) -> tuple[Place, Journey]:
    """A start, and the nodes that serve each later call."""
    network = cities.network
    starts: list[Place] = []
    for origin, destination in pairwise(order):
        cell = _draw_platform(cities.stations[origin], 0, random)
        end = _draw_platform(cities.stations[destination], 1, random)
        feasible, target = _ways_between(network, cell, cities.orientations[origin], end)
        starts.append((cell, feasible[random.below(len(feasible))] if feasible else NORTH))
    calls = (*[network.nodes_in(cell) for cell, _ in starts[1:]], target)
    if not drop_unreachable:
        return starts[0], calls
    reached: list[tuple[int, ...]] = [(network.node(starts[0]),)]
    for platforms in calls:
        reachable = tuple(to for to in platforms if any(_cells(network, node, (to,)) for node in reached[-1]))
        if not reachable:
            break
        reached.append(reachable)
    *stops, last = reached[1:] or calls[-1:]
    return starts[0], (*stops, _whole_cell(network, last[0]))  # a target is reached with any heading


@functools.lru_cache(_KEPT_LINES)
def _ways_between(network: Network, cell: Cell, along: int, end: Cell) -> tuple[list[int], tuple[int, ...]]:
    """The headings along a platform by which a train can reach the cell `end`, and that cell's nodes."""
    target = network.nodes_in(end)
    return [way for way in (along, (along + 2) % 4) if _cells(network, network.node((cell, way)), target)], target


def _draw_platform(platforms: list[Cell], parity: int, random: _Draws) -> Cell:
    return platforms[(2 * random.below(10) + parity) % len(platforms)]


@functools.lru_cache(_KEPT_LINES)
def _leg_lengths(network: Network, start: Place, calls: Journey) -> tuple[int, ...]:
    origins = [network.node(start), *(platforms[0] for platforms in calls[:-1])]
    goals = [_whole_cell(network, platforms[0]) for platforms in calls]
    return tuple(_cells(network, origin, goal) for origin, goal in zip(origins, goals, strict=True))


def _whole_cell(network: Network, node: int) -> tuple[int, ...]:
    return network.nodes_in(network.place(node)[0])


def _cells(network: Network, node: int, goal: tuple[int, ...]) -> int:
    """The cells of a shortest path, both ends included; 0 if there is none."""
    distance = UNREACHABLE if node == NONE else network.distances((goal,)).item(node)
    return distance + 1 if distance < UNREACHABLE else 0
