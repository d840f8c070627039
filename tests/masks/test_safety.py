"""The `cpr` and `slots` masks rule out deadlock, whatever is chosen and whatever breaks down."""

from fractions import Fraction

import numpy as np
import pytest

from flatgym.agents.baselines.rules import AlwaysGo
from flatgym.agents.policy import play
from flatgym.engines.engine import new_engine
from flatgym.rail.drawing import read_drawing
from flatgym.rail.network import EAST, MOVE_FORWARD, NORTH, SOUTH, WEST
from flatgym.scenarios.instance import Instance, Train
from support.dispatching import TIMETABLED
from support.safety import stormy, trial

SETTINGS = {
    "plain": {"trains": 20, "cities": 3, "maps": 2},
    "timetabled": {"trains": 12, "cities": 3, "maps": 2, **TIMETABLED},
}
RING = r"""
  /-\
  | |
-A>-/
"""


@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("mask", ["cpr", "slots"])
def test_random_choices_never_deadlock_and_all_arrive(mask, parallel, settings):
    source = stormy(**SETTINGS[settings])
    for seed in range(4 * parallel, 4 * parallel + 4):
        decisions, deadlocked, missing = trial(source.draw(seed), mask, parallel, seed)
        assert decisions > 30
        assert (deadlocked, missing) == (0, 0)


def ring_trap():
    """Eight slow trains fill a ring, and train 0 waits at its entrance before they can move."""
    network, names = read_drawing(RING)
    cells = [(2, 2), (2, 3), (2, 4), (1, 4), (0, 4), (0, 3), (0, 2), (1, 2)]
    headings = [SOUTH, EAST, EAST, NORTH, NORTH, WEST, WEST, SOUTH]
    outsider = Train((names["A"], EAST), network.nodes_in(cells[1]), Fraction(1), earliest_departure=2)
    ring = [
        Train((cell, heading), network.nodes_in(cells[(index + 3) % 8]), Fraction(1, 4))
        for index, (cell, heading) in enumerate(zip(cells, headings, strict=True))
    ]
    return Instance(network, (outsider, *ring), 40)


def test_flatland_freezes_a_ring_while_an_outsider_asks_for_one_of_its_cells():
    engine = new_engine(ring_trap(), "flatland")
    while not engine.over:
        engine.step(np.full(9, MOVE_FORWARD))
    assert (engine.world.trains["arrival"] < 0).all()


@pytest.mark.parametrize("mask", ["cpr", "slots"])
def test_the_ring_turns_under_a_mask(mask):
    engine = new_engine(ring_trap(), "flatland")
    assert play(AlwaysGo(mask), engine).arrived == 1
    assert engine.world.trains["arrival"][1:].tolist() == [14] * 8  # together, and without losing a step
