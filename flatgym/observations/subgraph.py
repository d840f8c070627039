"""For each side, the part of the junction graph along its route, with the other trains' routes and times on it.

The route is cut at junctions into sections, short ones first and longer ones further away. A section leads to the next
one, and to a branch: the track that its last bypass takes. A branch leads to the section in which it rejoins the route.
Sections and branches are the subgraph's nodes, and both have `TrackFeatures`.
"""

from typing import NamedTuple

import numpy as np

from flatgym.core.checks import require_whole
from flatgym.core.jit import NONE, UNREACHABLE, inline, inner, records
from flatgym.engines.world import MOVING, World, call_at, cells_left, is_off_map, shortest_side
from flatgym.observations.facts import FACTS, partition_after_facts
from flatgym.observations.observer import Observer, put, squash
from flatgym.observations.passages import (
    ALL,
    CELLS,
    STEPS,
    Passages,
    bypass,
    nearness,
    new_passages,
    steps_stood,
    update_passages,
)
from flatgym.routing.routes import VISIT, DispatchState
from flatgym.scenarios.sources import Bounds

HORIZON = 256  # cells of each route
LONGEST_BRANCH = 24  # cells


class TrackFeatures(NamedTuple):
    present: float
    leads_to: float  # a branch only: the number of the section that it rejoins, divided by the sections; 0 for none
    distance: float
    length: float
    detour: float
    room: float
    along: float
    against: float
    standing: float
    stood: float
    deadlocked: float
    routes_along: float
    routes_against: float
    is_opposed: float
    opposed: float
    opposing_distance: float
    opposing_signals: float
    opposing_bypasses: float
    least_lead: float
    least_lag: float


TRACK_FEATURES = len(TrackFeatures._fields)


class SubgraphView(NamedTuple):
    routes: Passages
    ends: np.ndarray  # (sections + 1,) where each section begins along the route; this and the rest are scratch space
    section_of: np.ndarray  # (nodes,) all NONE between rows
    branch: np.ndarray  # (LONGEST_BRANCH,) VISIT


class Subgraph(Observer):
    def __init__(self, bounds: Bounds, sections: int) -> None:
        super().__init__(bounds)
        self.sections = require_whole("sections", sections, 1, 64)
        side_size = 2 * self.sections * TRACK_FEATURES
        self.size, self.partition = FACTS + 2 * side_size, partition_after_facts(side_size)

    def new_view(self, world: World) -> SubgraphView:
        return SubgraphView(
            routes=new_passages(world, HORIZON),
            ends=np.zeros(self.sections + 1, np.int32),
            section_of=np.full(len(world.nodes), NONE, np.int32),
            branch=records(VISIT, LONGEST_BRANCH),
        )


@inner
def write_subgraph(view: SubgraphView, world: World, dispatch: DispatchState, train: int, row: np.ndarray) -> None:
    """For a train whose offers are in the dispatch state. A side's block holds each section and then its branch."""
    update_passages(view.routes, world, dispatch)
    row[FACTS:] = 0
    sections, side_size = len(view.ends) - 1, (len(row) - FACTS) // 2
    for side in range(2):
        route = dispatch.offered[side, : min(dispatch.offers[side].length, HORIZON)]
        count = _cut_route(view, world, train, route)
        for section in range(count):
            first, end = view.ends[section], view.ends[section + 1]
            start = FACTS + side * side_size + 2 * section * TRACK_FEATURES
            put(row, start, _track_features(view.routes, world, dispatch, train, route[first:end], first, 0.0, 0))
            fork = _last_bypass(world, route, first, end)
            if fork != NONE:
                length, rejoins = _follow_branch(view, world, train, route, fork)
                branch, leads_to = view.branch[:length], rejoins / sections if rejoins > section else 0.0
                detour = cells_left(world, route[fork].leg, branch[0].node) - cells_left(
                    world, route[fork].leg, route[fork + 1].node
                )
                features = _track_features(view.routes, world, dispatch, train, branch, fork + 1, leads_to, detour)
                put(row, start + TRACK_FEATURES, features)
        for visit in route:
            view.section_of[visit.node] = NONE


@inline
def _cut_route(view: SubgraphView, world: World, train: int, route: np.ndarray) -> int:
    """A section ends where the train will be asked again, and the last takes all the rest. Returns how many."""
    count, view.ends[0] = 0, 0 if is_off_map(world.trains[train]) else 1
    for cell in range(view.ends[0], len(route)):
        node = world.nodes[route[cell].node]
        view.section_of[route[cell].node] = count
        is_long_enough = 2 * (cell + 1 - view.ends[count]) >= 1 << min(count, 8)
        may_end = (node.is_fork or node.before_join) and is_long_enough and count + 2 < len(view.ends)
        if may_end or cell + 1 == len(route):
            count += 1
            view.ends[count] = cell + 1
    return count


@inline
def _last_bypass(world: World, route: np.ndarray, first: int, end: int) -> int:
    for cell in range(min(end, len(route) - 1) - 1, first - 1, -1):
        if bypass(world, route[cell].leg, route[cell].node, route[cell + 1].node) != NONE:
            return cell
    return NONE


@inline
def _follow_branch(view: SubgraphView, world: World, train: int, route: np.ndarray, fork: int) -> tuple[int, int]:
    """The shortest way on from a fork's other exit. Returns its length, and the section that it rejoins or NONE."""
    service, leg = world.services[train], route[fork].leg
    node = bypass(world, leg, route[fork].node, route[fork + 1].node)
    for length in range(1, len(view.branch) + 1):
        visit = view.branch[length - 1]
        visit.node, visit.time = node, route[fork + 1].time + int((length - 1) * service.pace)
        if cells_left(world, leg, node) == 0:
            return length, NONE
        leg = call_at(world, service, leg, node)[0]
        node = world.nodes[node].exits[shortest_side(world, leg, node)]
        if view.section_of[node] != NONE:
            return length, view.section_of[node]
    return len(view.branch), NONE


@inner
def _track_features(
    index: Passages,
    world: World,
    dispatch: DispatchState,
    train: int,
    track: np.ndarray,
    distance: int,
    leads_to: float,
    detour: int,
) -> TrackFeatures:
    along = against = standing = stood = deadlocked = free = room = routes_along = routes_against = 0
    opposed = least_lead = least_lag = opposing_distance = UNREACHABLE
    opposing_signals = opposing_bypasses = 0
    for cell in range(len(track)):
        node = world.nodes[track[cell].node]
        occupant = world.occupant[node.resource]
        free = 0 if node.is_switch else free + (occupant == NONE)
        if node.before_join:
            room = max(room, free)
        if occupant != NONE and occupant != train:
            other = world.trains[occupant]
            along, against = along + (other.node == track[cell].node), against + (other.node != track[cell].node)
            standing, deadlocked = standing + (other.state != MOVING), deadlocked + other.deadlocked
            stood = max(stood, steps_stood(world, dispatch, occupant))
        if cell == 0:
            number = index.first[track[cell].node, ALL]
            while number != NONE:
                routes_along += index.passages[number].train != train
                number = index.passages[number].next[ALL]
        number, routes = index.first[node.opposite, ALL], 0
        while number != NONE:
            passage = index.passages[number]
            number = passage.next[ALL]
            if passage.train != train and passage.cells > 0 and distance + cell > 0:
                routes, opposed, lead = routes + 1, min(opposed, distance + cell), passage.time - track[cell].time
                if lead >= 0:
                    least_lead = min(least_lead, lead)
                else:
                    least_lag = min(least_lag, -lead)
                if passage.cells < opposing_distance:
                    opposing_distance, opposing_signals = passage.cells, passage.signals
                    opposing_bypasses = passage.bypasses
        routes_against = max(routes_against, routes)
    return TrackFeatures(
        present=1.0,
        leads_to=leads_to,
        distance=squash(distance / CELLS),
        length=squash(len(track) / CELLS),
        detour=squash(detour / CELLS),
        room=squash(room / 2),
        along=squash(along / 2),
        against=squash(1.0 * against),
        standing=squash(1.0 * standing),
        stood=squash(stood / (2 * STEPS)),
        deadlocked=1.0 * (deadlocked > 0),
        routes_along=squash(routes_along / 3),
        routes_against=squash(routes_against / 2),
        is_opposed=1.0 * (routes_against > 0),
        opposed=nearness(opposed),
        opposing_distance=nearness(opposing_distance),
        opposing_signals=squash(1.0 * opposing_signals),
        opposing_bypasses=squash(1.0 * opposing_bypasses),
        least_lead=nearness(least_lead // 2),
        least_lag=nearness(least_lag // 2),
    )
