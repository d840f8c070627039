"""Random allowed choices under a mask, for the quick tests and for benchmarks/safety.py, which compiles the loop."""

from dataclasses import replace

import numpy as np
from numba.extending import register_jitable

from flatgym import Scenario
from flatgym.core.jit import NONE, UNREACHABLE
from flatgym.engines.engine import CompiledEngine
from flatgym.engines.twin import step_twin
from flatgym.engines.world import DONE
from flatgym.episode.dispatcher import Dispatcher
from flatgym.episode.loop import run_round, run_turn
from flatgym.rail.network import LEFT, RIGHT, STOP
from flatgym.scenarios.sources import open_source

WAITS_UNTIL = 120  # up to this step, any allowed choice; then any but waiting
STRAYS_UNTIL = 240  # after this step trains keep to their routes, as one could otherwise circle for ever
BREAKS_UNTIL = 1000
STEP_LIMIT = 20_000


def stormy(**settings):
    """A source in which all trains may leave at once, and each breaks down every 50 steps or so."""
    storm = {"malfunction_interval": 50, "malfunction_duration": (1, 12), "step_limit": BREAKS_UNTIL}
    return open_source(Scenario(**storm, **settings))


@register_jitable
def _choose(world, dispatch, train, die, by_side):
    status, time = dispatch.statuses[train], world.clock[0].time
    if by_side and time > STRAYS_UNTIL and status.at != NONE:
        return RIGHT if dispatch.routes[train, status.at + 1].node == world.nodes[status.node].exits[RIGHT] else LEFT
    rank = int(die * (status.mask[LEFT] + status.mask[RIGHT] + status.mask[STOP] * (time <= WAITS_UNTIL)))
    return LEFT if rank < status.mask[LEFT] else (RIGHT if rank < status.mask[LEFT] + status.mask[RIGHT] else STOP)


def wander(twin, arrays, parallel, by_side, random):
    """Play until all have arrived that can, or the step limit. Returns the number of decisions."""
    world, dispatch, decisions = arrays.world, arrays.dispatch, 0
    able = np.count_nonzero(world.services["trip"] < UNREACHABLE)
    while not world.clock[0].over and np.count_nonzero(world.trains["state"] == DONE) < able:
        if parallel:
            while run_round(arrays) != NONE:
                for train in np.flatnonzero(dispatch.statuses["deciding"]):
                    dispatch.statuses[train].choice = _choose(world, dispatch, train, random.random(), by_side)
                    decisions += 1
        else:
            train = run_turn(arrays, np.int64(NONE), np.int64(0))
            while train != NONE:
                train = run_turn(arrays, train, _choose(world, dispatch, train, random.random(), by_side))
                decisions += 1
        step_twin(twin, world, dispatch.actions)
    return decisions


def trial(instance, mask, parallel, seed, loop=wander):
    """The decisions made, the trains deadlocked, and the trains that could have arrived and did not."""
    overdue = tuple(train._replace(latest_arrival=0) for train in instance.trains)  # so `rebooking` has offers to make
    engine = CompiledEngine(replace(instance, trains=overdue, step_limit=STEP_LIMIT))
    world, dispatcher = engine.world, Dispatcher(engine.world, mask)
    decisions = loop(engine.twin, dispatcher.arrays, parallel, mask != "rebooking", np.random.default_rng(seed))
    missing = (world.services["trip"] < UNREACHABLE) & (world.trains["state"] != DONE)
    return decisions, int(world.trains["deadlocked"].sum()), int(missing.sum())
