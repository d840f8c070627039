"""Pairwise conflicts (Kopacz et al. III-A to III-C): an estimated arrival for going forward, left, right, or stopping.

The train's shortest route by each side is paired with those of every train on the map, by each side of its next fork.
The first track that two routes share is their critical section, and the H-shaped model says who should take it first.
"""

from typing import NamedTuple

import numpy as np

from flatgym.core.checks import require_flag
from flatgym.core.jit import NONE, UNREACHABLE, Record, inline, inner, record, records
from flatgym.engines.world import DONE, World, call_at, cells_left, earliest_move, is_off_map, now, shortest_side
from flatgym.observations.facts import FACTS, FINE, by_limit, partition_after_facts
from flatgym.observations.h_model import Approach, delay_of_second
from flatgym.observations.observer import Observer, Partition, put, squash
from flatgym.rail.network import MOVE_LEFT, MOVE_RIGHT
from flatgym.routing.routes import VISIT, DispatchState, shortest_route
from flatgym.scenarios.sources import Bounds

CROWD = 4.0  # this many conflicts become a half

ALL, ENDS = range(2)  # a cell's two lists: of all its steps, and of those that begin or end a route

ENTRY = record(route=np.int32, step=np.int32)
ROUTE = record(train=np.int32, first=np.int32, end=np.int32, leaves=np.int64, paired=np.int64)


class Estimates(NamedTuple):
    """The paper's vector."""

    forward: float
    left: float
    right: float
    stop: float


class Conflicts(NamedTuple):
    """What lies behind one side's estimates. It comes with the facts."""

    go_count: float
    go_delay: float
    stop_count: float
    stop_delay: float
    deadlocks: float


ESTIMATES, CONFLICTS = len(Estimates._fields), len(Conflicts._fields)


class PairwiseView(NamedTuple):
    steps: np.ndarray  # the cells of the other trains' routes, route after route
    routes: np.ndarray  # (2 * trains,) ROUTE
    entries: np.ndarray  # ENTRY, list after list: hundreds of routes share a cell, and a linked list is slow to follow
    first: np.ndarray  # (2 * resources + 1,) where each list begins in `entries`
    own: np.ndarray  # (longest,) VISIT
    made_at: np.ndarray  # (1,)
    pairings: np.ndarray  # (1,) counts the routes of our own so far, to tell which others this one has met


class Pairwise(Observer):
    def __init__(self, bounds: Bounds, facts: bool = True) -> None:
        super().__init__(bounds)
        self.has_facts, self.size = require_flag("facts", facts), ESTIMATES
        if facts:
            self.size += FACTS + 2 * CONFLICTS
            shared, left, right = partition_after_facts(CONFLICTS)
            self.partition = Partition(np.r_[shared, self.size - ESTIMATES : self.size], left, right)

    def new_view(self, world: World) -> PairwiseView:
        longest, routes = (
            int(world.distance.max(where=world.distance < UNREACHABLE, initial=0)) + 2,
            2 * len(world.trains),
        )
        return PairwiseView(
            steps=np.zeros(routes * 2 * longest, np.int32),  # up to a fork, and on from its worse side
            routes=records(ROUTE, routes),
            entries=records(ENTRY, routes * 2 * (longest + 1)),
            first=np.zeros(2 * len(world.occupant) + 1, np.int32),
            own=records(VISIT, longest),
            made_at=np.full(1, NONE),
            pairings=np.zeros(1, np.int64),
        )


@inner
def write_pairwise(view: PairwiseView, world: World, dispatch: DispatchState, train: int, row: np.ndarray) -> None:
    me = world.trains[train]
    _lay_out_routes(view, world)
    forward = left = right = stop = float(UNREACHABLE)
    for side in range(2):
        length = 0 if me.state == DONE else shortest_route(world, train, side, view.own)
        conflicts = Conflicts(0.0, 0.0, 0.0, 0.0, 0.0)
        if length > 0 and cells_left(world, view.own[length - 1].leg, view.own[length - 1].node) == 0:
            conflicts, go_delay, stop_delay = _pair_up(view, world, train, length)
            arrival = _approach(world, train, earliest_move(world, train), length - 1 + is_off_map(me)).enters
            action = NONE if is_off_map(me) else world.nodes[me.node].exit_actions[side]
            if action == MOVE_LEFT:
                left = arrival + go_delay
            elif action == MOVE_RIGHT:
                right = arrival + go_delay
            else:
                forward = arrival + go_delay
            stop = min(stop, arrival + max(stop_delay, 1.0))
        if len(row) > ESTIMATES:
            put(row, FACTS + side * CONFLICTS, conflicts)
    estimates = Estimates(_scaled(world, forward), _scaled(world, left), _scaled(world, right), _scaled(world, stop))
    put(row, len(row) - ESTIMATES, estimates)


@inline
def _scaled(world: World, steps: float) -> float:
    return by_limit(world, steps) if steps < UNREACHABLE else 1.0


@inline
def _approach(world: World, train: int, leaves: int, cells: int) -> Approach:
    """To the cell that is `cells` ahead, for a train that `leaves` its own at that time."""
    pace = world.services[train].pace
    return Approach(leaves - now(world) + (cells - 1) * pace, pace)


@inner
def _lay_out_routes(view: PairwiseView, world: World) -> None:
    """Once a step; later calls in the same step cost nothing."""
    if view.made_at[0] == now(world):
        return
    view.made_at[0], used = now(world), 0
    for number in range(len(view.routes)):
        route, train = view.routes[number], number // 2
        route.first = route.end = used
        if world.trains[train].node != NONE:
            route.train, route.leaves = train, earliest_move(world, train)
            route.end = used = _walk(view, world, train, number % 2 == 1, used)
    _sort_by_cell(view)


@inline
def _sort_by_cell(view: PairwiseView) -> None:
    """A counting sort. It fills each list from its end, so that a route's earlier visit to a cell is found first."""
    first = view.first
    for key in range(len(first)):
        first[key] = 0
    for route in view.routes:
        for step in range(route.first, route.end):
            first[2 * view.steps[step] + ALL] += 1
            if step == route.first or step == route.end - 1:
                first[2 * view.steps[step] + ENDS] += 1
    for key in range(1, len(first)):
        first[key] += first[key - 1]
    for number in range(len(view.routes)):
        route = view.routes[number]
        for step in range(route.end - 1, route.first - 1, -1):
            _put_in_front(view, 2 * view.steps[step] + ALL, number, step)
            if step == route.first or step == route.end - 1:
                _put_in_front(view, 2 * view.steps[step] + ENDS, number, step)


@inline
def _put_in_front(view: PairwiseView, key: int, route: int, step: int) -> None:
    view.first[key] -= 1
    entry = view.entries[view.first[key]]
    entry.route, entry.step = route, step


@inline
def _walk(view: PairwiseView, world: World, train: int, deviates: bool, first: int) -> int:
    """Write the shortest route, or the one by the worse side of the next fork if there is one. Returns its end."""
    node, leg, end = world.trains[train].node, world.trains[train].leg, first
    while True:
        view.steps[end], end = world.nodes[node].resource, end + 1
        leg = call_at(world, world.services[train], leg, node)[0]
        if not 0 < cells_left(world, leg, node) < UNREACHABLE:
            return first if deviates else end
        side = shortest_side(world, leg, node)
        if deviates and world.nodes[node].is_fork:
            side, deviates = 1 - side, False
        node = world.nodes[node].exits[side]
        if cells_left(world, leg, node) >= UNREACHABLE:
            return first


@inline
def _pair_up(view: PairwiseView, world: World, train: int, length: int) -> tuple[Conflicts, float, float]:
    """Our route's conflicts, the mean delay of those that say go, and the longest of those that say stop."""
    view.pairings[0] += 1
    leaves, off_map = earliest_move(world, train), is_off_map(world.trains[train])
    goes = stops = deadlocks = 0
    go_delay = stop_delay = 0.0
    for index in range(length):
        here = world.nodes[view.own[index].node]
        # A route that runs through a cell of plain track also passes our cell before it, and has been paired there.
        key = 2 * here.resource + (ALL if index == 0 or here.is_switch else ENDS)
        for entry in view.entries[view.first[key] : view.first[key + 1]]:
            route, step = view.routes[entry.route], entry.step
            if route.paired != view.pairings[0] and route.train != train:
                route.paired = view.pairings[0]
                cells, opposite = _critical_section(view, world, index, length, entry)
                ours, theirs = index + off_map, step - route.first - (cells - 1) * opposite  # the paper's d1 and d2
                we, they = _approach(world, train, leaves, ours), _approach(world, route.train, route.leaves, theirs)
                if_first = delay_of_second(we, they, cells, opposite) if theirs > 0 else float(UNREACHABLE)
                if_second = delay_of_second(they, we, cells, opposite) if ours > 0 else float(UNREACHABLE)
                if ours == 1 and 0 < if_second < if_first:
                    stops, stop_delay = stops + 1, max(stop_delay, if_second)
                else:  # a deadlock costs the whole episode
                    goes, go_delay = goes + 1, go_delay + min(if_first, if_second, world.clock[0].limit)
                    deadlocks += ours == 0 and theirs == 0
    go_delay /= max(goes, 1)
    conflicts = Conflicts(
        go_count=squash(goes / CROWD),
        go_delay=squash(go_delay / FINE),
        stop_count=squash(stops / CROWD),
        stop_delay=squash(stop_delay / FINE),
        deadlocks=squash(deadlocks),
    )
    return conflicts, go_delay, stop_delay


@inline
def _critical_section(view: PairwiseView, world: World, index: int, length: int, entry: Record) -> tuple[int, bool]:
    """From the first cell that two routes share: how many they share in a row, and whether in opposite directions."""
    route, step = view.routes[entry.route], entry.step
    for way in (1, -1):
        cells = 1
        while index + cells < length and route.first <= step + way * cells < route.end:
            if view.steps[step + way * cells] != world.nodes[view.own[index + cells].node].resource:
                break
            cells += 1
        if cells > 1:
            return cells, way < 0
    return 1, False
