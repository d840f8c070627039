"""The `cpr`, `slots` and `rebooking` masks rule out deadlock, whatever is chosen and whatever breaks down."""

import numpy as np
import pytest

from flatgym.agents.baselines.rules import AlwaysGo
from flatgym.agents.policy import play
from flatgym.engines.engine import new_engine
from flatgym.rail.network import MOVE_FORWARD
from support.dispatching import TIMETABLED, ring_trap
from support.safety import stormy, trial

SETTINGS = {
    "plain": {"trains": 20, "cities": 3, "maps": 2},
    "timetabled": {"trains": 12, "cities": 3, "maps": 2, **TIMETABLED},
}


@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("mask", ["cpr", "slots", "rebooking"])
def test_random_choices_never_deadlock_and_all_arrive(mask, parallel, settings):
    source = stormy(**SETTINGS[settings])
    for seed in range(4 * parallel, 4 * parallel + 4):
        decisions, deadlocked, missing = trial(source.draw(seed), mask, parallel, seed)
        assert decisions > (3 if mask == "rebooking" else 30)
        assert (deadlocked, missing) == (0, 0)


def test_flatland_freezes_a_ring_while_an_outsider_asks_for_one_of_its_cells():
    engine = new_engine(ring_trap(), "flatland")
    while not engine.over:
        engine.step(np.full(9, MOVE_FORWARD))
    assert (engine.world.trains["arrival"] < 0).all()


@pytest.mark.parametrize("mask", ["cpr", "slots", "rebooking"])
def test_the_ring_turns_under_a_mask(mask):
    engine = new_engine(ring_trap(), "flatland")
    assert play(AlwaysGo(mask), engine).arrived == 1
    assert engine.world.trains["arrival"][1:].tolist() == [14] * 8  # together, and without losing a step
