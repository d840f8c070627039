"""The search of `cpr` takes shortcuts. Its offers must still be the shortest that the reservations allow."""

import networkx as nx
import numpy as np

from flatgym import Scenario
from flatgym.core.jit import NONE
from flatgym.episode.episode import EnvConfig, Episode

CROWDED = Scenario(maps=1, trains=70, cities=3, malfunction_interval=200)


def fewest_cells(episode, train, first):
    """From the node `first` to the target, both included, over track that no other route opposes; or 0."""
    world, dispatch = episode.world, episode.dispatch
    held = {
        node
        for other, status in enumerate(dispatch.statuses)
        for node in dispatch.routes["node"][other, max(status.at + 1, 1) : status.length].tolist()
        if other != train
    }
    is_open = ~np.isin(world.nodes["opposite"], list(held))
    exits = enumerate(world.nodes["exits"].tolist())
    track = nx.DiGraph((node, to) for node, both in exits for to in both if to != NONE and is_open[to])
    track.add_node(first)
    reached = nx.shortest_path_length(track, first) if is_open[first] else {}
    to_go = world.distance[world.legs["goal"][world.trains["leg"][train]]]
    return min((cells + 1 for node, cells in reached.items() if to_go[node] == 0), default=0)


def test_each_offer_on_the_map_is_a_shortest_open_route():
    config, random, seen = EnvConfig(CROWDED), np.random.default_rng(0), set()
    episode = Episode(config, config.source.draw(0), together=False)
    train = episode.next_turn()
    while train != NONE:
        node, status = episode.world.trains["node"][train], episode.dispatch.statuses[train]
        for side, first in enumerate(episode.world.nodes["exits"][node].tolist() if node != NONE else ()):
            if first != NONE:
                cells = max(episode.dispatch.offers["length"][side] - 1, 0)
                assert cells == fewest_cells(episode, train, first)
                if first == episode.dispatch.routes["node"][train, status.at + 1]:
                    seen.add(min(status.length - status.at - 1 - cells, 3))
        train = episode.next_turn(train, random.choice(np.flatnonzero(status.mask)))
    assert seen == {0, 2, 3}  # the cells saved by the side that the route already takes
