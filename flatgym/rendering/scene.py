"""What there is to see, whatever draws it: pieces of track, each train's status, targets and reservations."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE
from flatgym.engines.world import DONE, MOVING, READY_TO_DEPART, World
from flatgym.rail.network import OFFSETS, Cell, Network, transition_bit
from flatgym.routing.routes import DispatchState

PAPER, INK, TRACK, RESERVED, TARGET = "#fbfaf7", "#20262e", "#a3a9b1", "#9ccdf0", "#009e73"


class Status(IntEnum):
    ABSENT = 0  # not due to depart yet
    READY = 1
    RUNNING = 2
    HALTED = 3
    BROKEN_DOWN = 4
    DEADLOCKED = 5
    ARRIVED = 6

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


COLOURS = {  # told apart by shape too, for readers who cannot rely on colour
    Status.RUNNING: "#0b63b6",
    Status.HALTED: "#3d4450",
    Status.BROKEN_DOWN: "#f0a202",
    Status.DEADLOCKED: "#d1242f",
    Status.READY: "#8459c4",
}


class Piece(NamedTuple):
    """Track across one cell, from one side to another, or to the same at a dead end. Sides are headings."""

    row: int
    column: int
    entry: int
    exit: int


def pieces(network: Network) -> list[Piece]:
    """Every piece of track, in one of its two directions."""
    found = {
        Piece(row, column, *sorted(((heading + 2) % 4, leaving)))
        for heading, leaving in np.ndindex(4, 4)
        for row, column in np.argwhere(network.grid & transition_bit(heading, leaving)).tolist()
    }
    return sorted(found)


def curve(entry: int, exit: int) -> np.ndarray:
    """A piece's three Bézier points, as x and y from the cell's centre. A dead end stops there."""
    start, end = OFFSETS[[entry, exit], ::-1] / 2
    return np.array([start, start / 2, (0, 0)] if entry == exit else [start, (0, 0), end])


def poses(network: Network) -> np.ndarray:
    """For each node, where a train is drawn: x and y in cells, and degrees clockwise from east."""
    nodes = network.nodes
    heading, onward = nodes["heading"], nodes["moves"][:, 2]
    leaving = np.where(onward == NONE, heading, heading[onward])
    leaving = np.where(leaving == (heading + 2) % 4, heading, leaving)
    down, across = ((OFFSETS[leaving] - OFFSETS[heading]) / 8).T  # the middle of the curve
    angle = np.degrees(np.arctan2(*(OFFSETS[leaving] + OFFSETS[heading]).T))
    return np.stack([nodes["column"] + 0.5 + across, nodes["row"] + 0.5 + down, angle], axis=1)


def statuses(world: World) -> np.ndarray:
    trains = world.trains
    state, on_map = trains["state"], trains["node"] != NONE
    rules = {
        Status.ARRIVED: state == DONE,
        Status.DEADLOCKED: on_map & trains["deadlocked"],
        Status.BROKEN_DOWN: on_map & (trains["repair"] > 0),
        Status.RUNNING: state == MOVING,
        Status.HALTED: on_map,
        Status.READY: (state == READY_TO_DEPART) & (world.services["start"] != NONE),
    }
    return np.select(list(rules.values()), list(rules), Status.ABSENT)


def visible_trains(world: World) -> list[tuple[int, Status, int]]:
    """Each train to draw, with its status and node. Those that matter most come last, to lie on top."""
    status, nodes = (
        statuses(world),
        np.where(world.trains["node"] == NONE, world.services["start"], world.trains["node"]),
    )
    shown = [train for train in np.argsort(status, kind="stable").tolist() if status[train] in COLOURS]
    return [(train, Status(status[train]), int(nodes[train])) for train in shown]


def target_cells(world: World) -> set[Cell]:
    """Of the trains that have yet to arrive."""
    goals = np.unique(world.legs["goal"][world.services["last_leg"][world.trains["state"] != DONE]])
    nodes = world.nodes[world.serves[goals].any(axis=0)]
    return set(zip(nodes["row"].tolist(), nodes["column"].tolist(), strict=True))


def reserved_pieces(world: World, dispatch: DispatchState | None) -> set[Piece]:
    """The track that routes have yet to run over, in their direction. Without a routed mask none is reserved."""
    found: set[Piece] = set()
    if dispatch is not None and dispatch.round["routed"][0]:
        for train in np.flatnonzero((dispatch.statuses["length"] > 0) & (world.trains["state"] != DONE)):
            route = dispatch.routes["node"][
                train, max(dispatch.statuses["at"][train], 0) : dispatch.statuses["length"][train]
            ]
            if len(reached := np.flatnonzero(route[:2] == world.trains["node"][train])):
                route = route[reached[0] :]  # the dispatch state learns of a move only in its next round
            nodes = world.nodes[route]
            sides = (nodes["heading"] + 2) % 4, nodes["heading"][1:]
            found.update(map(Piece, *(part.tolist() for part in (nodes["row"], nodes["column"], *sides))))
    return found


def caption(world: World) -> str:
    time, limit, _ = world.clock[0].tolist()
    return f"step {time} of {limit}, {np.count_nonzero(world.trains['state'] == DONE)} of {len(world.trains)} arrived"
