"""Turns the sides that trains were told to take into Flatland's actions.

The driver never asks for a cell that a train will not get. That spares Flatland's collision penalty, and it keeps
rings turning: an outside train with a lower handle would otherwise freeze one just by asking for one of its cells.
"""

from flatgym.core.jit import NONE, inline, inner
from flatgym.engines.motion import grant_requests
from flatgym.engines.world import DONE, MOVING, World, call_at, earliest_move, is_off_map, now, position
from flatgym.rail.network import DO_NOTHING, LEFT, MOVE_FORWARD, STOP_MOVING
from flatgym.routing.routes import DispatchState


@inline
def needs_orders(world: World, dispatch: DispatchState, train: int) -> bool:
    """Whether the train goes no further until it is told to: at departure, at a fork and before a join."""
    me = world.trains[train]
    if is_off_map(me) or (dispatch.round[0].routed and dispatch.statuses[train].length == 0):
        return True
    return world.nodes[me.node].is_fork or world.nodes[me.node].before_join


@inline
def is_due(world: World, dispatch: DispatchState, train: int) -> bool:
    """Whether the train's booked time for its next cell has come, if it has one."""
    status = dispatch.statuses[train]
    return (
        not dispatch.round[0].timed
        or status.length == 0
        or dispatch.routes[train, status.at + 1].time <= now(world) + 1
    )


@inner
def drive(world: World, dispatch: DispatchState) -> None:
    """Fill in `dispatch.actions` for the coming step."""
    requests = dispatch.requests
    for train in range(len(world.trains)):
        requests.by_train[train].resource = NONE
        dispatch.actions[train] = DO_NOTHING
        if world.trains[train].state != DONE:
            _plan_action(world, dispatch, train)
    for train in dispatch.order:
        resource = requests.by_train[train].resource
        if resource != NONE:
            rival = requests.winner[resource]
            if rival == NONE or _goes_before(world, dispatch, train, rival):
                requests.winner[resource] = train
    grant_requests(world, requests)
    for train in range(len(world.trains)):
        if requests.by_train[train].resource != NONE and not requests.by_train[train].granted:
            # STOP would put a train that has just been repaired on the map.
            dispatch.actions[train] = DO_NOTHING if is_off_map(world.trains[train]) else STOP_MOVING


@inline
def _plan_action(world: World, dispatch: DispatchState, train: int) -> None:
    me, service, here = world.trains[train], world.services[train], position(world, train)
    side = dispatch.statuses[train].side if needs_orders(world, dispatch, train) else LEFT
    if is_off_map(me):
        if side != NONE and earliest_move(world, train) == now(world) + 1 and is_due(world, dispatch, train):
            dispatch.actions[train] = world.nodes[here].exit_actions[LEFT]
            dispatch.requests.by_train[train].resource = world.nodes[here].resource
        return
    dispatch.actions[train] = STOP_MOVING
    node = world.nodes[here]
    beyond, action = node.exits[max(side, LEFT)], node.exit_actions[max(side, LEFT)]
    if me.repair > 0 or beyond == NONE or call_at(world, service, me.leg, here)[0] != me.leg:
        return
    straight = action == MOVE_FORWARD and world.nodes[beyond].heading % 2 == node.heading % 2
    if me.state == MOVING and me.speed == 0 and not straight:
        return  # Flatland speeds a moving train up only on the straight, but starts a stopped one anywhere
    if me.progress + service.top_speed < service.cell_length:
        dispatch.actions[train] = action
    elif side != NONE and me.leave_at <= now(world) + 1 and is_due(world, dispatch, train):
        is_close = me.state == MOVING and world.occupant[world.nodes[beyond].resource] != NONE
        if is_close and dispatch.round[0].keeps_distance:
            return  # Flatland charges a collision only to a train that was moving
        dispatch.actions[train] = action
        dispatch.requests.by_train[train].resource = world.nodes[beyond].resource


@inline
def _goes_before(world: World, dispatch: DispatchState, train: int, rival: int) -> bool:
    """A ring goes first, then trains on the map, and only then does priority count."""
    if is_off_map(world.trains[train]):
        return False
    if is_off_map(world.trains[rival]):
        return True
    ahead = train
    for _ in range(len(world.trains)):
        resource = dispatch.requests.by_train[ahead].resource
        ahead = NONE if resource == NONE else world.occupant[resource]
        if ahead == NONE or ahead == train:
            break
    return ahead == train
