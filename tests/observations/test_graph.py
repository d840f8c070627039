import numpy as np
import pytest

import flatgym
from flatgym import DrawnTrain, FlatgymError, drawn_scenario
from flatgym.observations.geometric import to_geometric
from flatgym.observations.graph_features import EdgeFeatures, NodeFeatures
from flatgym.rail.junctions import junctions_of
from flatgym.rail.network import EAST, NORTH, SOUTH, WEST
from support.scenes import REPAIR, YARD, busy_yard, count, dispatched, fine, look, named, of_limit, posed

JOIN, CROSSING, FORK, END = (1, 5, EAST), (1, 7, EAST), (1, 10, EAST), (1, 15, EAST)


class Seen:
    """One train's observation, with junctions by their row, column and heading."""

    def __init__(self, scene, train=0, **options):
        self.parts = {name: part[train] for name, part in look(scene, "graph", **options).items()}
        nodes = scene[1].world.nodes
        self.points = nodes[["row", "column", "heading"]][junctions_of(nodes).nodes].tolist()

    def at(self, numbers):
        return [None if number < 0 else self.points[number] for number in numbers]

    def node(self, point):
        return named(NodeFeatures, self.parts["nodes"][self.points.index(point)])

    def edge(self, source, destination):
        ends = [self.at(edge) for edge in self.parts["edge_index"].T]
        return named(EdgeFeatures, self.parts["edges"][ends.index([source, destination])])


def edge_with(cells, **features):
    return pytest.approx(dict.fromkeys(EdgeFeatures._fields, 0) | {"length": fine(cells)} | features)


def node_with(**features):
    return pytest.approx(dict.fromkeys(NodeFeatures._fields, 0) | features)


def test_the_arrays_are_padded_beyond_the_counts():
    parts = Seen(busy_yard(), max_nodes=20).parts
    assert parts["counts"].tolist() == [16, 18]
    assert (parts["nodes"].shape, parts["edges"].shape, parts["edge_index"].shape) == ((20, 8), (40, 9), (2, 40))
    assert not parts["nodes"][16:].any() and not parts["edges"][18:].any()
    assert (parts["edge_index"][:, 18:] == -1).all() and (parts["edge_index"][:, :18] >= 0).all()


def test_a_map_that_does_not_fit_is_refused():
    with pytest.raises(FlatgymError, match=r"16 junction nodes.*room for 15; raise max_nodes"):
        Seen(busy_yard(), max_nodes=15)


def test_edges_hold_the_trains_on_their_track():
    seen = Seen(busy_yard())
    assert seen.edge((1, 0, WEST), JOIN) == edge_with(5, along=count(2), repair=fine(REPAIR), slowness=0.75)
    assert seen.edge((1, 5, WEST), (1, 0, WEST)) == edge_with(5, against=count(2), repair=fine(REPAIR))
    assert seen.edge(FORK, END) == edge_with(5, against=count(1))
    assert seen.edge(CROSSING, FORK) == edge_with(3)
    assert seen.node(FORK) == node_with(forks=1, to_come=count(1, 4))


def test_routes_and_waiting_trains_show_at_junctions():
    """Train 0 holds the line, and enters column c at time c + 1. Train 1 waits for it."""
    trains = [DrawnTrain("A", "east", "D"), DrawnTrain("G", "west", "J", earliest_departure=3)]
    seen = Seen(dispatched(drawn_scenario(YARD, trains), 6))
    assert seen.node(JOIN)["occupied"] == seen.node((1, 5, NORTH))["occupied"] == 1
    assert seen.node(CROSSING) == node_with(routes=count(1, 4), clears_in=of_limit(2), other_ready=count(1, 4))
    assert seen.node((1, 7, WEST)) == node_with(other_routes=count(1, 4), clears_in=of_limit(2), ready=count(1, 4))
    waiting = {"starting": count(1, 4), "routes_against": count(1, 4), "against_clears_in": of_limit(9)}
    assert seen.edge(END, (1, 10, WEST)) == edge_with(5, **waiting)


def test_a_deadlock_shows_on_its_track():
    scene = posed(drawn_scenario(YARD, [DrawnTrain("A", "east", "D"), DrawnTrain("B", "west", "J")]), 6)
    assert Seen(scene).edge((1, 0, WEST), JOIN)["deadlocked"] == 1
    assert Seen(scene).edge(CROSSING, FORK)["deadlocked"] == 0


def test_each_train_has_its_own_places_and_routes():
    trains = [DrawnTrain("A", "east", "D"), DrawnTrain("K", "north", "L", earliest_departure=20)]
    scene = dispatched(drawn_scenario(YARD, trains), 2)
    first, second = Seen(scene, route_nodes=5), Seen(scene, train=1, route_nodes=2)
    assert first.at(first.parts["places"]) == [JOIN, JOIN, None, END]
    assert first.parts["approach"] == pytest.approx([fine(4), fine(3), 0, fine(1)])
    assert first.at(first.parts["routes"][0]) == [JOIN, CROSSING, FORK, END, None]
    assert first.parts["route_times"][0] == pytest.approx([*map(of_limit, (4, 6, 9, 13)), 0])
    assert (first.parts["routes"][1] == -1).all()
    assert second.at(second.parts["routes"][0]) == [(0, 7, NORTH), (1, 7, SOUTH)]


def test_at_a_fork_each_side_has_a_route():
    seen = Seen(dispatched(drawn_scenario(YARD, [DrawnTrain("A", "east", "D")]), 11), route_nodes=2)
    assert seen.at(seen.parts["places"]) == [FORK, (0, 15, EAST), END, END]
    assert [seen.at(route) for route in seen.parts["routes"]] == [[(0, 15, EAST), (1, 10, SOUTH)], [END, None]]


def test_one_network_runs_on_a_batch_of_maps_of_different_sizes():
    layers = pytest.importorskip("torch_geometric.nn")
    small = Seen(busy_yard()).parts
    env = flatgym.vector_env(2, scenario=flatgym.Scenario(maps=2), observation="graph")
    large, _ = env.reset(seed=0)
    batch = to_geometric([{**small, "action_mask": np.ones(3, np.int8)}, large])
    assert batch.ptr.diff().tolist() == [16, *large["counts"][:, 0]]
    assert batch.edge_index.shape[1] == 18 + large["counts"][:, 1].sum()
    assert np.array_equal(batch.x[batch.places[2, 0]], large["nodes"][1, large["places"][1, 0]])
    assert np.array_equal(batch.routes[1] < 0, large["routes"][0] < 0)
    assert (batch.batch[batch.routes[1][batch.routes[1] >= 0]] == 1).all()
    assert layers.GATConv(8, 4, edge_dim=9)(batch.x, batch.edge_index, batch.edge_attr)[batch.places].shape == (3, 4, 4)
    with pytest.raises(FlatgymError, match="takes 'graph' observations"):
        to_geometric(look(busy_yard(), "tree"))
