"""The score that the trains would get if none were in another's way. It shows how much a dispatcher can gain."""

import warnings

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, inline, kernel
from flatgym.engines.engine import CompiledEngine
from flatgym.engines.metrics import score
from flatgym.engines.world import (
    DONE,
    World,
    call_at,
    cells_left,
    is_off_map,
    now,
    position,
    shortest_side,
    steps_to_cross,
)
from flatgym.rail.network import DO_NOTHING, STOP_MOVING
from flatgym.scenarios.instance import Instance

_SERVE_STOPS, _SKIP_STOPS, _CANCEL = range(3)


def score_alone(instance: Instance) -> float | None:
    """Trains pass through each other, and malfunctions still strike. None if the twin cannot play the instance.

    Each train gets its best of three runs: by the shortest route through all its stops, by the shortest route with no
    stop, and cancelled. That is a reference and no strict bound, as skipping just one stop may cost less.
    """
    if instance.unsupported:
        return None
    has_stops = any(train.stops for train in instance.trains)
    plans = (_SERVE_STOPS, _SKIP_STOPS, _CANCEL) if has_stops else (_SERVE_STOPS, _CANCEL)
    return score(np.max([_total_rewards(instance, plan) for plan in plans], axis=0), instance.step_limit)


def _total_rewards(instance: Instance, plan: int) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "some trains face")  # the episode itself has said so
        engine = CompiledEngine(instance)
    engine.twin = engine.twin._replace(alone=True)
    world, actions = engine.world, np.zeros(len(instance.trains), np.int8)
    if plan == _SKIP_STOPS:
        world.trains["leg"], world.trains["leave_at"] = world.services["last_leg"], 0
    while not engine.over:
        _drive(world, actions, plan != _CANCEL)
        engine.step(actions)
    return world.trains["total_reward"]


@kernel
def _drive(world: World, actions: np.ndarray, departs: bool) -> None:
    for train in range(len(actions)):
        actions[train] = _action(world, train, departs)


@inline
def _action(world: World, train: int, departs: bool) -> int:
    me, service, node = world.trains[train], world.services[train], position(world, train)
    if me.state == DONE or node == NONE:
        return DO_NOTHING
    if is_off_map(me):
        if not departs or cells_left(world, me.leg, node) == UNREACHABLE:
            return DO_NOTHING
    else:
        must_halt = call_at(world, service, me.leg, node)[0] != me.leg
        if must_halt or now(world) + steps_to_cross(service, me.progress) < me.leave_at:
            return STOP_MOVING
    return world.nodes[node].exit_actions[shortest_side(world, me.leg, node)]
