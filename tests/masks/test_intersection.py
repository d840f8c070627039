import numpy as np
import pytest

from flatgym import DrawnTrain, drawn_scenario
from flatgym.core.jit import NONE
from flatgym.engines.engine import new_engine
from flatgym.episode.dispatcher import Dispatcher

SINGLE_TRACK = r"""
-A-\     /-C-
-B->--M--<-D-
"""
SHORT_LOOP = r"""
        /-\
-ABC----<->----DEF-
"""
JUNCTIONS = r"""
/-A\
|  |  /-B\
\--*C-<-->-D-\
   |         |
   \-E-<--F--/
       \G-
"""


def questions(instance, choose):
    """Play an episode under the mask. Yields the world and the dispatch state in every step, once the masks are set."""
    engine = new_engine(instance)
    dispatcher = Dispatcher(engine.world, "intersection")
    while not engine.over:
        dispatcher.open_round()
        dispatcher.survey()
        statuses = dispatcher.dispatch.statuses
        yield engine.world, dispatcher.dispatch
        dispatcher.commit_all([choose(train, mask) for train, mask in enumerate(statuses["mask"])])
        engine.step(dispatcher.drive())


def asked(dispatch):
    return dispatch.queue[: dispatch.round["queued"][0]]


def go(train, mask):
    return int(mask.argmax())


def play(drawing, trains, choose=go):
    """The trains at the end, and for each train the masks that it was shown at each of its cells."""
    shown = [{} for _ in trains]
    for world, dispatch in questions(drawn_scenario(drawing, trains, step_limit=60), choose):
        for train in asked(dispatch):
            node = world.nodes[world.trains["node"][train]]
            cell = None if world.trains["node"][train] == NONE else (node["row"], node["column"])
            shown[train].setdefault(cell, []).append(dispatch.statuses["mask"][train].tolist())
    return world.trains, shown


def forbidden_places(world, dispatch):
    """Where the trains would be after each forbidden move into a free cell, if no earlier choice is pending."""
    if (dispatch.statuses["side"] != NONE).any() or world.trains["deadlocked"].any():
        return
    places = {train: node for train, node in enumerate(world.trains["node"].tolist()) if node != NONE}
    for train in asked(dispatch).tolist():
        ways = world.nodes["exits"][places[train]] if train in places else [world.services["start"][train]]
        for node, allowed in zip(ways, dispatch.statuses["mask"][train], strict=False):
            if node != NONE and not allowed and world.occupant[world.nodes["resource"][node]] == NONE:
                yield places | {train: int(node)}


def can_all_arrive(world, places):
    """Exhaustive search, one move at a time. `places` maps trains to nodes. The maps here have no ring short enough."""
    exits, resource = world.nodes["exits"].tolist(), world.nodes["resource"].tolist()
    distance = world.distance[world.legs["goal"][world.services["last_leg"]]]
    start = frozenset((train, node) for train, node in places.items() if distance[train, node] > 0)
    seen, pending = {start}, [start]
    while pending and frozenset() not in seen:
        state = pending.pop()
        taken = {resource[node] for _, node in state}
        moves = [
            (distance[train, beyond] - distance[train, node], train, node, beyond)
            for train, node in state
            for beyond in exits[node]
            if beyond != NONE and resource[beyond] not in taken
        ]
        for _, train, node, beyond in sorted(moves, reverse=True):
            after = state - {(train, node)} | ({(train, beyond)} if distance[train, beyond] > 0 else set())
            if after not in seen:
                seen.add(after)
                pending.append(after)
    return frozenset() in seen


def test_a_train_waits_for_an_oncoming_one_to_clear_the_single_track():
    trains, shown = play(SINGLE_TRACK, [DrawnTrain("B", "east", "C"), DrawnTrain("M", "west", "B")])
    assert shown[0][1, 2][0] == [0, 0, 1]
    assert (trains["arrival"] > 0).all()


def test_of_two_trains_that_enter_from_both_ends_in_one_step_the_second_is_held():
    trains, shown = play(SINGLE_TRACK, [DrawnTrain("B", "east", "C"), DrawnTrain("D", "west", "B")])
    assert shown[0][1, 2][0] == shown[1][1, 10][0] == [1, 0, 1]
    assert (trains["arrival"] > 0).all()


def test_a_train_may_follow_a_track_on_which_the_oncoming_one_ends_its_trip():
    trains, shown = play(SINGLE_TRACK, [DrawnTrain("B", "east", "M"), DrawnTrain("D", "west", "B")])
    assert shown[1][1, 10] == [[1, 0, 1]]
    assert (trains["arrival"] > 0).all()


@pytest.mark.parametrize(("absent", "allowed"), [(None, False), ("B", True), ("C", True), ("D", True)])
def test_an_arrival_is_propagated_to_the_next_switch(absent, allowed):
    """With C oncoming, A must go on to the second switch, where B must make way for D."""
    drawing = r"""
          /--C-X
    W-A---<---\
    Y-D------->--B-Z
    """
    others = {"B": DrawnTrain("B", "west", "Y"), "C": DrawnTrain("C", "west", "W"), "D": DrawnTrain("D", "east", "Z")}
    others.pop(absent, None)
    slow = [train._replace(speed=0.1) for train in others.values()]
    _, shown = play(drawing, [DrawnTrain("A", "east", "Z", earliest_departure=4), *slow])
    assert shown[0][None][0] == [allowed, 0, 1]


def test_a_tailback_is_missed():
    """Each side sends more trains than the loop holds, and the analysis sees only a passing place."""
    eastbound = [DrawnTrain("A", "east", "F")] * 5
    westbound = [DrawnTrain("F", "west", "A")] * 5
    trains, _ = play(SHORT_LOOP, eastbound + westbound)
    assert (trains["arrival"] == NONE).all()
    assert (trains["node"] != NONE).sum() > 5


def test_all_that_is_forbidden_is_a_certain_deadlock_and_no_mask_is_empty():
    random, forbidden = np.random.default_rng(0), {}
    starts = [(cell, heading) for cell in "ABCDEFG" for heading in ("east", "west")]
    for _ in range(40):
        fleet = [
            DrawnTrain(*starts[start], random.choice([cell for cell in "ABCDEFG" if cell != starts[start][0]]))
            for start in random.choice(len(starts), 3)
        ]
        instance = drawn_scenario(JUNCTIONS, fleet, step_limit=30)
        for world, dispatch in questions(instance, lambda train, mask: random.choice(np.flatnonzero(mask))):
            assert dispatch.statuses["mask"].any(axis=1).all()
            for places in forbidden_places(world, dispatch):
                forbidden[tuple(fleet), tuple(places.items())] = world, places
    assert len(forbidden) > 50
    assert not any(can_all_arrive(world, places) for world, places in forbidden.values())
