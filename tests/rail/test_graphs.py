import gc

import networkx as nx
import numpy as np
import pytest

from flatgym import DrawnTrain, FlatgymError, Scenario, drawn_scenario
from flatgym.rail import junctions, rail_graph
from flatgym.rail.drawing import read_drawing
from flatgym.rail.network import EAST, NORTH, SOUTH, WEST

LOOP = r"""
   /--\
-A-<-->-B-
"""
A, B = (1, 1, EAST), (1, 8)
FORK, JOIN = (1, 3, EAST), (1, 6, EAST)


def loop():
    return rail_graph(drawn_scenario(LOOP, [DrawnTrain("A", "east", "B")]))


def test_the_cell_graph_has_a_node_for_each_way_into_a_cell():
    graph = loop().cell_graph()
    assert (len(graph), graph.number_of_edges()) == (10 * 2 + 2 * 3 + 2, 30)
    assert dict(graph[FORK]) == {(0, 3, NORTH): {"side": 0, "weight": 1}, (1, 4, EAST): {"side": 1, "weight": 1}}
    assert list(graph[1, 9, EAST]) == [(1, 8, WEST)]


def test_the_junction_graph_keeps_switches_dead_ends_and_targets():
    graph = loop().junction_graph()
    assert {point[:2] for point in graph} == {(1, 0), (1, 3), (1, 6), B, (1, 9)}
    assert dict(graph[FORK]) == {(1, 6, SOUTH): {"side": 0, "weight": 5}, JOIN: {"side": 1, "weight": 3}}
    assert graph.nodes[(*B, EAST)] == {"is_fork": False, "is_switch": False, "is_target": True}
    assert (*B, EAST) not in rail_graph(loop().network).junction_graph()


def test_a_ring_without_switches_is_one_junction_each_way():
    graph = rail_graph(read_drawing("/-\\\n\\-/")[0]).junction_graph()
    assert [(source == to, weight) for source, to, weight in graph.edges(data="weight")] == [(True, 6)] * 2


def test_shortest_and_deviation_paths():
    graph = loop()
    assert graph.trips == ((A, (B,)),)
    assert graph.shortest_path(A, B) == [(1, column, EAST) for column in range(1, 9)]
    assert graph.shortest_path(A, B, junctions_only=True) == [A, FORK, JOIN, (*B, EAST)]
    assert graph.shortest_path(A, [B, (0, 4)])[-1] == (0, 4, EAST)
    over = [(0, 3, NORTH), (0, 4, EAST), (0, 5, EAST), (0, 6, EAST), (1, 6, SOUTH)]
    assert graph.deviation_paths(A, B) == [[FORK, *over, (1, 7, EAST), (*B, EAST)]]
    assert graph.deviation_paths(A, B, junctions_only=True) == [[FORK, (1, 6, SOUTH), (*B, EAST)]]


def test_a_path_that_comes_back_to_take_the_same_exit_is_no_deviation():
    graph = rail_graph(read_drawing("  /--\n--<--\n\n---")[0])
    assert graph.deviation_paths((1, 1, EAST), (1, 4)) == []
    assert graph.shortest_path((1, 1, EAST), (3, 1)) == graph.deviation_paths((1, 1, EAST), (3, 1)) == []


def test_both_graphs_agree_with_the_distance_map_on_a_generated_map():
    graph = rail_graph(Scenario(maps=2), seed=1)
    for start, target in graph.trips:
        distances = graph.distance_map(target)
        assert len(graph.shortest_path(start, target)) - 1 == distances[start]
        for exported in graph.cell_graph(), graph.junction_graph():
            goals = [point for point in exported if point[:2] in target]
            found = nx.multi_source_dijkstra_path_length(exported.reverse(), goals)
            assert all(found.get(point, np.inf) == distances[point] for point in exported)


@pytest.mark.parametrize(
    ("start", "target", "field"),
    [
        ((1, 1, NORTH), B, "start"),
        ((1, 1, 7), B, "start"),
        ((1, 1), B, "start"),
        (A, (0, 0), "target"),
        (A, (-1, 8), "target"),
        (A, "B", "target"),
        (A, [B, (1,)], "target"),
    ],
)
def test_places_off_the_track_are_refused(start, target, field):
    with pytest.raises(FlatgymError, match=f"^{field} must be"):
        loop().shortest_path(start, target)


def test_a_maps_junctions_are_built_once_and_go_with_it():
    nodes = read_drawing(LOOP)[0].nodes
    assert junctions.junctions_of(nodes) is junctions.junctions_of(nodes)
    key = id(nodes)
    del nodes
    gc.collect()
    assert key not in junctions._BY_MAP


def test_a_network_can_forget_its_journeys_with_stops():
    network = loop().network
    target = network.nodes_in(B)
    journey = network.nodes_in((0, 4)), target
    direct, by_the_stop = network.distances((target,)), network.distances(journey)
    network.forget_journeys()
    assert network.distances((target,)) is direct
    assert network.distances(journey) is not by_the_stop
    assert network.distances(journey)[network.node(((1, 1), EAST))] == 9
