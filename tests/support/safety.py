"""Random allowed choices under a mask, for the quick tests and for benchmarks/safety.py, which compiles the loop."""

from dataclasses import replace

import numpy as np
from numba.extending import register_jitable

from flatgym import Scenario
from flatgym.core.jit import NONE, UNREACHABLE
from flatgym.engines.engine import CompiledEngine
from flatgym.engines.twin import step_twin
from flatgym.engines.world import DONE
from flatgym.episode.dispatcher import Dispatcher, _commit_all, _commit_and_go_on, _drive, _open_round, _survey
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
def _choose(world, dispatch, train, die):
    status, time = dispatch.statuses[train], world.clock[0].time
    if time > STRAYS_UNTIL and status.at != NONE:
        return RIGHT if dispatch.routes[train, status.at + 1].node == world.nodes[status.node].exits[RIGHT] else LEFT
    rank = int(die * (status.mask[LEFT] + status.mask[RIGHT] + status.mask[STOP] * (time <= WAITS_UNTIL)))
    return LEFT if rank < status.mask[LEFT] else (RIGHT if rank < status.mask[LEFT] + status.mask[RIGHT] else STOP)


def wander(twin, mask_state, world, dispatch, parallel, random):
    """Play until all have arrived that can, or the step limit. Returns the number of decisions."""
    decisions, choices = 0, np.zeros(len(world.trains), np.int64)
    able = np.count_nonzero(world.services["trip"] < UNREACHABLE)
    while not world.clock[0].over and np.count_nonzero(world.trains["state"] == DONE) < able:
        _open_round(mask_state, world, dispatch)
        if parallel:
            _survey(mask_state, world, dispatch)
            for train in np.flatnonzero(dispatch.statuses["deciding"]):
                choices[train] = _choose(world, dispatch, train, random.random())
                decisions += 1
            _commit_all(mask_state, world, dispatch, choices)
        else:
            train = _commit_and_go_on(mask_state, world, dispatch, np.int64(NONE), np.int64(0))
            while train != NONE:
                train = _commit_and_go_on(
                    mask_state, world, dispatch, train, _choose(world, dispatch, train, random.random())
                )
                decisions += 1
        _drive(world, dispatch)
        step_twin(twin, world, dispatch.actions)
    return decisions


def trial(instance, mask, parallel, seed, loop=wander):
    """The decisions made, the trains deadlocked, and the trains that could have arrived and did not."""
    engine = CompiledEngine(replace(instance, step_limit=STEP_LIMIT))
    world, dispatcher = engine.world, Dispatcher(engine.world, mask)
    decisions = loop(
        engine.twin, dispatcher.mask_state, world, dispatcher.dispatch, parallel, np.random.default_rng(seed)
    )
    missing = (world.services["trip"] < UNREACHABLE) & (world.trains["state"] != DONE)
    return decisions, int(world.trains["deadlocked"].sum()), int(missing.sum())
