"""Complete path reservation (Wälter 6.7 and 6.8.9.4).

A choice is allowed if some route from it to the target uses no track that another train has reserved in the opposite
direction. No two trains can then meet head-on, whatever breaks down, and a ring of waiting trains moves as one. The
route on offer is the shortest such route; among equals, the one that reserves the least track that is still free.

This file keeps the reservations, and `open_routes.py` finds the routes.
"""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, inline, inner, record, records
from flatgym.engines.world import World, now
from flatgym.masks.heap import ENTRY
from flatgym.routing.routes import DispatchState, estimate_times, next_side

LARGEST_CUT = 63

VISITOR = record(train=np.int32, visit=np.int32)
MARK = record(search=np.int64, cost=np.int64, parent=np.int32, cells=np.int32, left=np.int32, expanded=np.bool_)
CUT = record(  # closed nodes that every route of a waiting train would have to enter one of
    has_failed=np.bool_,  # the train's last search; the rest counts only then
    count=np.int32,
    nodes=(np.int32, LARGEST_CUT),
)


class Reservations(NamedTuple):
    held: np.ndarray  # (nodes + 1,) routes that will enter each node; the spare last entry answers for NONE
    closed: np.ndarray  # (nodes,) whether a train that was stranded before a take-over stands in the cell
    follows: np.ndarray  # (trains, longest) VISITOR: who enters each cell of a route before; only after a take-over
    cuts: np.ndarray  # (trains,) CUT
    entries: np.ndarray  # (nodes, 4) each node's predecessors, or NONE
    targets: np.ndarray  # the nodes that serve each goal, end to end
    first_target: np.ndarray  # (goals + 1,)
    marks: np.ndarray  # (legs * nodes,) MARK
    heap: np.ndarray  # ENTRY
    searches: np.ndarray  # (1,) tells this search's marks from old ones


def new_reservations(world: World) -> Reservations:
    states = len(world.nodes) * int((world.services["last_leg"] - world.services["first_leg"]).max() + 1)
    source, side = np.nonzero(world.nodes["exits"] != NONE)
    entries = np.full((len(world.nodes), 4), NONE, np.int32)
    entries[world.nodes["exits"][source, side], world.nodes["heading"][source]] = source
    goals, targets = np.divmod(np.flatnonzero(world.serves), len(world.nodes))
    return Reservations(
        held=np.zeros(len(world.nodes) + 1, np.int32),
        closed=np.zeros(len(world.nodes), np.bool_),
        follows=records(VISITOR, (0, 0)),
        cuts=records(CUT, len(world.trains)),
        entries=entries,
        targets=targets,
        first_target=np.searchsorted(goals, np.arange(len(world.serves) + 1)),
        marks=records(MARK, states),
        heap=records(ENTRY, 2 * states + 2),
        searches=np.zeros(1, np.int64),
    )


@inline
def _count(mask_state: Reservations, dispatch: DispatchState, train: int, change: int) -> None:
    status = dispatch.statuses[train]
    for index in range(max(status.at + 1, 1), status.length):  # a train is put on its start, and drives no track to it
        mask_state.held[dispatch.routes[train, index].node] += change


@inline
def claim(mask_state: Reservations, world: World, dispatch: DispatchState, train: int) -> None:
    _count(mask_state, dispatch, train, 1)


@inline
def release(mask_state: Reservations, world: World, dispatch: DispatchState, train: int) -> None:
    _count(mask_state, dispatch, train, -1)


@inline
def move_on(mask_state: Reservations, world: World, dispatch: DispatchState, train: int) -> None:
    at = dispatch.statuses[train].at
    if at != NONE:
        mask_state.held[dispatch.routes[train, at + 1].node] -= 1


@inline
def refresh(mask_state: Reservations, world: World, dispatch: DispatchState) -> None:
    """After a take-over some routes may oppose each other. Until they no longer do, trains enter each cell in a fixed
    order, and none is asked or departs. The dispatch state is timed for that long, so that any train can be held.
    """
    if dispatch.round[0].timed:
        _take_turns(mask_state, world, dispatch)


@inner
def _take_turns(mask_state: Reservations, world: World, dispatch: DispatchState) -> None:
    is_opposed = False
    for train in range(len(world.trains)):
        status = dispatch.statuses[train]
        if status.at + 1 == status.length:  # a stranded train has made room, and stays here
            status.length = 0
        for visit in dispatch.routes[train, status.at + 1 : status.length]:
            is_opposed |= not is_open(mask_state, world, visit.node)
    dispatch.round[0].timed = is_opposed
    dispatch.round[0].routes_set += 1
    for train in range(len(world.trains)):
        status = dispatch.statuses[train]
        status.side, status.ask_at = NONE, now(world) + is_opposed
        if is_opposed and status.length > 0:
            before = mask_state.follows[train, status.at + 1]
            other = dispatch.statuses[before.train]
            has_turn = before.train == NONE or other.length == 0 or other.at >= before.visit
            estimate_times(world, train, dispatch.routes[train], status.at + 1, status.length)
            dispatch.routes[train, status.at + 1].time += not has_turn
            status.side = next_side(world, dispatch, train)


@inline
def is_open(mask_state: Reservations, world: World, node: int) -> bool:
    return mask_state.held[world.nodes[node].opposite] == 0 and not mask_state.closed[node]
