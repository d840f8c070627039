"""`RailEnv.step` of flatland-rl 4.3.0, compiled: the same positions, states, speeds, malfunctions and rewards."""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, inline, inner, kernel, record, records
from flatgym.engines.effects import Effects, apply_effects, new_effects
from flatgym.engines.motion import Requests, grant_requests, new_requests, resource_of, settle_step
from flatgym.engines.penalties import Scoring, final_reward, new_scoring, note_visit
from flatgym.engines.world import (
    DONE,
    MALFUNCTION,
    MALFUNCTION_OFF_MAP,
    MOVING,
    READY_TO_DEPART,
    STOPPED,
    WAITING,
    World,
    is_off_map,
    now,
    position,
)
from flatgym.rail.network import MOVE_FORWARD, MOVE_LEFT, MOVE_RIGHT, STOP_MOVING
from flatgym.scenarios.instance import Instance

INTENT = record(node=np.int32, valid=np.bool_, speed=np.int64)  # what an action would do, other trains aside


class Twin(NamedTuple):
    breakdowns: np.ndarray  # (events,) BREAKDOWN, by time
    dealt: np.ndarray  # (1,) how many of them have happened
    effects: Effects
    intents: np.ndarray  # (trains,) INTENT
    requests: Requests
    scoring: Scoring
    alone: bool = False  # trains pass through each other, as `score_alone` needs


def new_twin(instance: Instance, world: World) -> Twin:
    dealt = np.searchsorted(instance.breakdowns["time"], [instance.time], side="right")
    intents = records(INTENT, len(world.trains))
    return Twin(instance.breakdowns, dealt, new_effects(instance), intents, new_requests(world), new_scoring(instance))


@kernel
def step_twin(twin: Twin, world: World, actions: np.ndarray) -> None:
    advance_twin(twin, world, actions)


@inner
def advance_twin(twin: Twin, world: World, actions: np.ndarray) -> None:
    clock = world.clock[0]
    clock.time += 1
    apply_effects(twin.effects, world)
    _break_down(twin, world)
    for train in range(len(world.trains)):
        _intend(twin, world, train, actions[train])
    grant_requests(world, twin.requests)

    for train in range(len(world.trains)):
        request = twin.requests.by_train[train]
        request.granted |= twin.alone and request.resource != NONE
        if request.granted and world.trains[train].node != NONE:
            world.occupant[resource_of(world, train)] = NONE
    arrived = 0
    for train in range(len(world.trains)):
        me = world.trains[train]
        me.reward, me.moved = 0.0, False
        if me.state != DONE:
            _carry_out(twin, world, train, actions[train])
        me.repair = max(me.repair - 1, 0)
        arrived += me.state == DONE

    clock.over = arrived == len(world.trains) or clock.time >= clock.limit
    for train in range(len(world.trains)):
        me = world.trains[train]
        if me.arrival == clock.time or (clock.over and me.state != DONE):
            me.reward += final_reward(twin.scoring, world, train)
        me.total_reward += me.reward
    settle_step(world)


@inline
def _break_down(twin: Twin, world: World) -> None:
    while twin.dealt[0] < len(twin.breakdowns) and twin.breakdowns[twin.dealt[0]].time <= now(world):
        breakdown = twin.breakdowns[twin.dealt[0]]
        me = world.trains[breakdown.train]
        if me.repair == 0:
            me.repair = breakdown.duration
            me.breakdowns += 1
        twin.dealt[0] += 1


@inline
def _is_move(action: int) -> bool:
    return MOVE_LEFT <= action <= MOVE_RIGHT


@inline
def _intend(twin: Twin, world: World, train: int, action: int) -> None:
    me, service, intent = world.trains[train], world.services[train], twin.intents[train]
    twin.requests.by_train[train].resource = NONE
    here = position(world, train)
    beyond = NONE if here == NONE else world.nodes[here].moves[action]
    intent.node, intent.valid, intent.speed = me.node, beyond != NONE, 0
    if not intent.valid:
        return
    if is_off_map(me):
        repaired = me.state == MALFUNCTION_OFF_MAP and me.repair == 0 and service.earliest_departure <= now(world)
        # A ready train asks for its cell even as it breaks down, and STOP puts a repaired one on the map.
        if (me.state == READY_TO_DEPART and _is_move(action)) or (repaired and action >= MOVE_LEFT):
            intent.node = here
    elif action != STOP_MOVING:
        starts = me.state != MOVING and _is_move(action)
        straight = action == MOVE_FORWARD and world.nodes[beyond].heading % 2 == world.nodes[here].heading % 2
        intent.speed = service.top_speed if starts or straight else me.speed
        if me.progress + intent.speed >= service.cell_length and me.repair == 0 and (starts or me.state == MOVING):
            intent.node = beyond
    if intent.node != me.node:
        resource = twin.requests.by_train[train].resource = world.nodes[intent.node].resource
        if twin.requests.winner[resource] == NONE:  # the lowest handle wins
            twin.requests.winner[resource] = train


@inline
def _next_state(state: int, action: int, allowed: bool, broken: bool, may_depart: bool) -> int:
    if broken:
        return MALFUNCTION_OFF_MAP if state < MOVING else MALFUNCTION
    if state == MOVING:
        return MOVING if allowed and action != STOP_MOVING else STOPPED
    if state > MOVING:
        return MOVING if allowed and _is_move(action) else STOPPED
    if state != READY_TO_DEPART and not may_depart:
        return WAITING
    if state != WAITING and allowed and _is_move(action):
        return MOVING
    if state == MALFUNCTION_OFF_MAP and allowed and action == STOP_MOVING:
        return STOPPED
    return READY_TO_DEPART


@inline
def _carry_out(twin: Twin, world: World, train: int, action: int) -> None:
    me, service, intent = world.trains[train], world.services[train], twin.intents[train]
    before, within_cell = me.state, not is_off_map(me) and me.progress + intent.speed < service.cell_length
    allowed = intent.valid and (within_cell or twin.requests.by_train[train].granted)
    me.state = _next_state(before, action, allowed, me.repair > 0, service.earliest_departure <= now(world))
    if is_off_map(me):
        return
    if before == MOVING and me.state == STOPPED and not allowed:
        me.reward = -(me.speed / service.cell_length) * twin.scoring.penalties.collision_factor
        twin.scoring.losses[train].collisions -= me.reward

    if me.state == MOVING or before < MOVING:
        me.moved, me.node = intent.node != me.node, intent.node
    if me.state != MOVING:
        me.speed = 0
    elif before >= MOVING:  # a train makes no progress in the step that puts it on the map
        me.speed = intent.speed
        me.progress = (me.progress + me.speed) % service.cell_length
    resource = resource_of(world, train)
    world.occupant[resource] = train
    if me.state == MOVING and world.distance[world.legs[service.last_leg].goal, me.node] == 0:
        me.state, me.node, me.arrival = DONE, NONE, now(world)
        world.occupant[resource] = NONE
    note_visit(twin.scoring, world, train)
