"""Turns the sides that trains were told to take into Flatland's actions.

The driver never asks for a cell that a train will not get. That spares Flatland's collision penalty, and it keeps
rings turning: an outside train with a lower handle would otherwise freeze one just by asking for one of its cells.
"""

from flatgym.dispatch.desk import Desk
from flatgym.engines.motion import grant_requests
from flatgym.jit import NONE, inline, inner
from flatgym.rail.network import DO_NOTHING, LEFT, MOVE_FORWARD, STOP_MOVING
from flatgym.world import DONE, MOVING, World, call_at, earliest_move, is_off_map, now, position


@inline
def needs_orders(world: World, desk: Desk, train: int) -> bool:
    """Whether the train goes no further until it is told to: at departure, at a fork and before a join."""
    me = world.trains[train]
    if is_off_map(me) or (desk.round[0].routed and desk.duties[train].length == 0):
        return True
    return world.nodes[me.node].is_fork or world.nodes[me.node].before_join


@inline
def is_due(world: World, desk: Desk, train: int) -> bool:
    """Whether the train's booked time for its next cell has come, if it has one."""
    duty = desk.duties[train]
    return not desk.round[0].timed or duty.length == 0 or desk.routes[train, duty.at + 1].time <= now(world) + 1


@inner
def drive(world: World, desk: Desk) -> None:
    """Fill in `desk.actions` for the coming step."""
    requests = desk.requests
    for train in range(len(world.trains)):
        requests.by_train[train].resource = NONE
        desk.actions[train] = DO_NOTHING
        if world.trains[train].state != DONE:
            _plan_action(world, desk, train)
    for train in desk.order:
        resource = requests.by_train[train].resource
        if resource != NONE:
            rival = requests.winner[resource]
            if rival == NONE or _goes_before(world, desk, train, rival):
                requests.winner[resource] = train
    grant_requests(world, requests)
    for train in range(len(world.trains)):
        if requests.by_train[train].resource != NONE and not requests.by_train[train].granted:
            # STOP would put a train that has just been repaired on the map.
            desk.actions[train] = DO_NOTHING if is_off_map(world.trains[train]) else STOP_MOVING


@inline
def _plan_action(world: World, desk: Desk, train: int) -> None:
    me, service, here = world.trains[train], world.services[train], position(world, train)
    side = desk.duties[train].side if needs_orders(world, desk, train) else LEFT
    if is_off_map(me):
        if side != NONE and earliest_move(world, train) == now(world) + 1 and is_due(world, desk, train):
            desk.actions[train] = world.nodes[here].exit_actions[LEFT]
            desk.requests.by_train[train].resource = world.nodes[here].resource
        return
    desk.actions[train] = STOP_MOVING
    node = world.nodes[here]
    beyond, action = node.exits[max(side, LEFT)], node.exit_actions[max(side, LEFT)]
    if me.repair > 0 or beyond == NONE or call_at(world, service, me.leg, here)[0] != me.leg:
        return
    straight = action == MOVE_FORWARD and world.nodes[beyond].heading % 2 == node.heading % 2
    if me.state == MOVING and me.speed == 0 and not straight:
        return  # Flatland speeds a moving train up only on the straight, but starts a stopped one anywhere
    if me.progress + service.top_speed < service.cell_length:
        desk.actions[train] = action
    elif side != NONE and me.leave_at <= now(world) + 1 and is_due(world, desk, train):
        desk.actions[train] = action
        desk.requests.by_train[train].resource = world.nodes[beyond].resource


@inline
def _goes_before(world: World, desk: Desk, train: int, rival: int) -> bool:
    """A ring goes first, then trains on the map, and only then does priority count."""
    if is_off_map(world.trains[train]):
        return False
    if is_off_map(world.trains[rival]):
        return True
    ahead = train
    for _ in range(len(world.trains)):
        resource = desk.requests.by_train[ahead].resource
        ahead = NONE if resource == NONE else world.occupant[resource]
        if ahead == NONE or ahead == train:
            break
    return ahead == train
