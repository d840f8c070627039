"""The features of the junction graph's nodes and edges. None depends on the train that asks."""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, inline, inner, record, records
from flatgym.engines.world import World, now
from flatgym.observations.facts import FINE, by_limit
from flatgym.observations.observer import put, squash
from flatgym.rail.junctions import Junctions
from flatgym.routing.routes import DispatchState
from flatgym.routing.traffic import Traffic, new_traffic, survey_traffic

CROWD = 4.0  # this many routes or waiting trains become a half

TRACK_TALLY = record(  # of a junction's track
    along=np.int32,
    against=np.int32,
    repair=np.int64,
    slowness=np.float32,
    deadlocked=np.int32,
    starting=np.int32,
    routes_against=np.int32,
    clear_against=np.int32,
    ready=np.int32,  # this and the next: trains without a route whose shortest trip enters the junction
    to_come=np.int32,
)
CELL_TALLY = record(routes=np.int32, clear_at=np.int32, ready=np.int32, to_come=np.int32)  # over all headings


class NodeFeatures(NamedTuple):
    forks: float
    occupied: float
    routes: float
    other_routes: float
    clears_in: float
    ready: float
    other_ready: float
    to_come: float


class EdgeFeatures(NamedTuple):
    length: float
    along: float
    against: float
    repair: float
    slowness: float
    deadlocked: float
    starting: float
    routes_against: float
    against_clears_in: float


NODE_FEATURES, EDGE_FEATURES = len(NodeFeatures._fields), len(EdgeFeatures._fields)


class LiveGraph(NamedTuple):
    junctions: Junctions
    nodes: np.ndarray  # (junctions, NODE_FEATURES) float32; this and the next are overwritten in each step
    edges: np.ndarray  # (edges, EDGE_FEATURES) float32
    made_at: np.ndarray  # (1,) the step that they describe
    traffic: Traffic
    tracks: np.ndarray  # (junctions,) TRACK_TALLY
    cells: np.ndarray  # (resources,) CELL_TALLY

    @property
    def edge_index(self) -> np.ndarray:
        return self.junctions.edges


def new_live_graph(world: World, junctions: Junctions) -> LiveGraph:
    return LiveGraph(
        junctions=junctions,
        nodes=np.zeros((len(junctions.nodes), NODE_FEATURES), np.float32),
        edges=np.zeros((len(junctions.weights), EDGE_FEATURES), np.float32),
        made_at=np.full(1, NONE),
        traffic=new_traffic(world),
        tracks=records(TRACK_TALLY, len(junctions.nodes)),
        cells=records(CELL_TALLY, len(world.occupant)),
    )


@inner
def update_graph(graph: LiveGraph, world: World, dispatch: DispatchState) -> None:
    """Once a step; later calls in the same step cost nothing."""
    if graph.made_at[0] == now(world):
        return
    graph.made_at[0] = now(world)
    survey_traffic(graph.traffic, world, dispatch)
    for track in graph.tracks:
        track.along = track.against = track.repair = track.deadlocked = track.starting = 0
        track.routes_against = track.clear_against = track.ready = track.to_come = 0
        track.slowness = 0.0
    for cell in graph.cells:
        cell.routes = cell.clear_at = cell.ready = cell.to_come = 0
    _tally_trains(graph, world)
    _tally_routes(graph, world)
    for junction in range(len(graph.nodes)):
        put(graph.nodes[junction], 0, _node_features(graph, world, junction))
    for edge in range(len(graph.edges)):
        put(graph.edges[edge], 0, _edge_features(graph, world, edge))


@inline
def _tally_trains(graph: LiveGraph, world: World) -> None:
    ahead = graph.junctions.ahead
    for train in range(len(world.trains)):
        me, service = world.trains[train], world.services[train]
        if me.node == NONE:
            if graph.traffic.ready_at[train] <= now(world) + 1:
                graph.tracks[ahead[service.start]].starting += 1
            continue
        track = graph.tracks[ahead[me.node]]
        track.along += 1
        track.slowness = max(track.slowness, 1 - 1 / service.pace)
        track.repair, track.deadlocked = max(track.repair, me.repair), track.deadlocked + me.deadlocked
        for beyond in world.nodes[me.node].exits:
            facing = NONE if beyond == NONE else world.nodes[beyond].opposite
            if facing != NONE and facing != me.node:  # in a dead end, a train faces its own track
                track = graph.tracks[ahead[facing]]
                track.against += 1
                track.repair, track.deadlocked = max(track.repair, me.repair), track.deadlocked + me.deadlocked


@inline
def _tally_routes(graph: LiveGraph, world: World) -> None:
    traffic, junctions = graph.traffic, graph.junctions
    for node in range(len(world.nodes)):
        track, against = graph.tracks[junctions.ahead[node]], traffic.tracks[world.nodes[node].opposite]
        track.routes_against = max(track.routes_against, against.routes)
        track.clear_against = max(track.clear_against, against.clear_at)
    for junction in range(len(junctions.nodes)):
        node, track = junctions.nodes[junction], graph.tracks[junction]
        for user in traffic.users[traffic.first_user[node + 1] : traffic.first_user[node + 2]]:
            track.ready += traffic.ready_at[user.train] <= now(world) + 1
            track.to_come += now(world) + 1 < traffic.ready_at[user.train] < UNREACHABLE
        cell = graph.cells[world.nodes[node].resource]
        cell.routes += traffic.tracks[node].routes
        cell.clear_at = max(cell.clear_at, traffic.tracks[node].clear_at)
        cell.ready += track.ready
        cell.to_come += track.to_come


@inline
def _node_features(graph: LiveGraph, world: World, junction: int) -> NodeFeatures:
    node = graph.junctions.nodes[junction]
    here, ready, routes = world.nodes[node], graph.tracks[junction].ready, graph.traffic.tracks[node].routes
    cell = graph.cells[here.resource]
    return NodeFeatures(
        forks=1.0 * here.is_fork,
        occupied=1.0 * (world.occupant[here.resource] != NONE),
        routes=squash(routes / CROWD),
        other_routes=squash((cell.routes - routes) / CROWD),
        clears_in=by_limit(world, max(cell.clear_at - now(world), 0)),
        ready=squash(ready / CROWD),
        other_ready=squash((cell.ready - ready) / CROWD),
        to_come=squash(cell.to_come / CROWD),
    )


@inline
def _edge_features(graph: LiveGraph, world: World, edge: int) -> EdgeFeatures:
    track = graph.tracks[graph.junctions.edges[1, edge]]
    return EdgeFeatures(
        length=squash(graph.junctions.weights[edge] / FINE),
        along=squash(track.along),
        against=squash(track.against),
        repair=squash(track.repair / FINE),
        slowness=1.0 * track.slowness,
        deadlocked=1.0 * (track.deadlocked > 0),
        starting=squash(track.starting / CROWD),
        routes_against=squash(track.routes_against / CROWD),
        against_clears_in=by_limit(world, max(track.clear_against - now(world), 0)),
    )
