"""Which trains get the cell they ask for, and which never will."""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, inline, inner, kernel, record, records
from flatgym.engines.world import STOPPED, World, call_at

REQUEST = record(resource=np.int32, granted=np.bool_)  # NONE if the train stays where it is


class Requests(NamedTuple):
    by_train: np.ndarray  # (trains,) REQUEST
    winner: np.ndarray  # (resources,) the one train that may enter; all NONE between steps


def new_requests(world: World) -> Requests:
    return Requests(records(REQUEST, len(world.trains), resource=NONE), np.full_like(world.occupant, NONE))


@inline
def resource_of(world: World, train: int) -> int:
    node = world.trains[train].node
    return NONE if node == NONE else world.nodes[node].resource


@inner
def grant_requests(world: World, requests: Requests) -> None:
    """A cell's winner enters it unless it would swap with the occupant, or the occupant stays. So a ring moves."""
    by_train, winner = requests
    for train in range(len(by_train)):
        request = by_train[train]
        request.granted = request.resource != NONE and winner[request.resource] == train
        if request.granted and world.trains[train].node != NONE:
            ahead = world.occupant[request.resource]
            request.granted = ahead == NONE or by_train[ahead].resource != resource_of(world, train)
    for train in range(len(by_train)):
        stays = train
        while not by_train[stays].granted and world.trains[stays].node != NONE:
            stays = winner[resource_of(world, stays)]
            if stays == NONE or not by_train[stays].granted:
                break
            by_train[stays].granted = False
    for request in by_train:
        if request.resource != NONE:
            winner[request.resource] = NONE


@inner
def settle_step(world: World) -> None:
    """What follows from the new positions, on either engine: stops served and deadlocks."""
    for train in range(len(world.trains)):
        me = world.trains[train]
        me.exit_blocked[0] = me.exit_blocked[1] = False
        if me.state == STOPPED:
            leg, leave_at = call_at(world, world.services[train], me.leg, me.node)
            if leg != me.leg:
                me.leg, me.leave_at = leg, leave_at
    _find_deadlocks(world)


@kernel
def settle_mirrored_step(world: World) -> None:
    world.occupant[:] = NONE
    for train in range(len(world.trains)):
        if world.trains[train].node != NONE:
            world.occupant[resource_of(world, train)] = train
    settle_step(world)


@inline
def _find_deadlocks(world: World) -> None:
    """An exit is blocked by a train that can only come towards us or is itself blocked.

    Growing this set from head-on pairs leaves out rings, whose trains all wait for each other and yet can move.
    """
    changed = True
    while changed:
        changed = False
        for train in range(len(world.trains)):
            me = world.trains[train]
            if me.node == NONE:
                continue
            me.deadlocked = True
            for side in range(2):
                beyond = world.nodes[me.node].exits[side]
                if beyond != NONE and not me.exit_blocked[side]:
                    ahead = world.occupant[world.nodes[beyond].resource]
                    if ahead != NONE and _never_gives_way(world, ahead, train):
                        me.exit_blocked[side] = changed = True
                    else:
                        me.deadlocked = False


@inline
def _never_gives_way(world: World, train: int, to: int) -> bool:
    me = world.trains[train]
    for side in range(2):
        beyond = world.nodes[me.node].exits[side]
        if beyond != NONE and not me.exit_blocked[side] and world.occupant[world.nodes[beyond].resource] != to:
            return False
    return True
