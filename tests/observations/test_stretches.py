"""Stretches are found from where tracks merge and runs end. That must give what a look at every cell gives."""

import numpy as np
import pytest

from flatgym import Scenario
from flatgym.core.jit import NONE
from flatgym.episode.episode import EnvConfig, Episode
from flatgym.observations.stretches import find_stretches

CROWDED = Scenario(maps=1, trains=70, cities=3, intermediate_stops=1, malfunction_interval=200)


def plain_stretches(world, index, train, route):
    """For each other train and direction, our first cell that it uses too, and the last in a row from there."""
    found = {}
    for other, listing in enumerate(index.listings):
        theirs = index.passages["node"][listing.first : listing.first + listing.count]
        for head_on, ours in enumerate((route["node"], world.nodes["opposite"][route["node"]])):
            shared = np.isin(ours, theirs[head_on:]) & (np.arange(len(ours)) >= head_on)
            if other != train and shared.any():
                first = shared.argmax()
                at = np.flatnonzero(theirs == ours[first])[-1]
                in_a_row = np.append(shared[first:], False).argmin()
                found[other, head_on] = first, first + min(in_a_row - 1, at - 1 if head_on else len(theirs) - 1 - at)
    return found


@pytest.mark.parametrize("horizon", [12, 256])
def test_the_stretches_equal_a_plain_pairing(horizon):
    config = EnvConfig(CROWDED, "conflicts", "valid", observation_options={"horizon": horizon})
    episode, random, count = Episode(config, config.source.draw(0), together=False), np.random.default_rng(0), 0
    view, world, dispatch, train = episode.writer.view, episode.world, episode.dispatch, episode.next_turn()
    for turn in range(300):
        episode.writer.observe_asked(train)
        if turn % 10 == 0:
            route = dispatch.offered[0, : min(dispatch.offers["length"][0], horizon + 1)]
            found = {
                (view.routes.passages[stretch.passage].train, stretch.head_on): (stretch.first, stretch.last)
                for stretch in view.stretches[: find_stretches(view, world, train, route)]
            }
            assert found == plain_stretches(world, view.routes, train, route)
            count += len(found)
        train = episode.next_turn(train, random.choice(np.flatnonzero(dispatch.statuses["mask"][train])))
        assert train != NONE
    assert count > 50
