import numpy as np
import pytest

from flatgym import Scenario
from flatgym.core.jit import NONE, UNREACHABLE
from flatgym.episode.episode import EnvConfig, Episode
from flatgym.observations.facts import FACT_NAMES

CROWDED = Scenario(maps=1, trains=70, cities=3, speeds={1.0: 0.4, 0.5: 0.3, 0.3: 0.3}, malfunction_interval=200)
NAMES = "waiting_along", "waiting_against", "holds_up_along", "holds_up_against", "holds_up_later"


def plain_hold_ups(episode, train, side):
    """Pair the route with every waiting train's trip, cell by cell."""
    world, dispatch, traffic = episode.world, episode.dispatch, episode.dispatcher.traffic
    route = dispatch.offered[side, 1 : dispatch.offers["length"][side]]
    route = route[world.nodes["is_switch"][route["node"]]]
    paces, limit, totals = world.services["pace"], world.clock["limit"][0], np.zeros(5)
    for other in np.flatnonzero(traffic.ready_at < UNREACHABLE):
        trip = traffic.trips[traffic.first_of_trip[other] : traffic.first_of_trip[other + 1]]
        delays = []
        for nodes, counts_travel in (
            (route["node"], 1),
            (world.nodes["opposite"][route["node"]], dispatch.round["timed"]),
        ):
            ours, theirs = np.nonzero(nodes[:, None] == trip)
            passes = traffic.ready_at[other] + ((theirs + 1) * paces[other]).astype(int) * counts_travel
            delays.append(route["time"][ours] - np.maximum(passes, traffic.tracks["clear_at"][route["node"][ours]]))
        along, against = (delay.max(initial=0) for delay in delays)
        is_ready = traffic.ready_at[other] == world.clock["time"][0] + 1
        meets = [is_ready and len(delay) > 0 for delay in delays]
        losses = along * (paces[other] < paces[train]), against * is_ready, against * (not is_ready)
        totals += np.array([*meets, *losses]) * (other != train)
    scaled = totals / [5, 5, limit / 2, limit, limit / 2]
    return scaled / (1 + scaled)


@pytest.mark.parametrize("mask", ["cpr", "slots"])
def test_the_hold_ups_equal_a_plain_pairing(mask):
    config, random, most = EnvConfig(CROWDED, mask=mask), np.random.default_rng(0), np.zeros(5)
    episode = Episode(config, config.source.draw(0), together=False)
    train = episode.next_turn()
    for turn in range(400):
        row = episode.writer.observe_asked(train)[0]
        for side, name in enumerate(("left", "right") if turn % 4 == 0 else ()):
            found = row[[FACT_NAMES.index(f"{name}_{fact}") for fact in NAMES]]
            if episode.dispatch.offers["length"][side]:
                assert found == pytest.approx(plain_hold_ups(episode, train, side), abs=1e-6)
                most = np.maximum(most, found)
        train = episode.next_turn(train, random.choice(np.flatnonzero(episode.dispatch.statuses["mask"][train])))
        if train == NONE:
            break
    assert most.all()
