"""The cell orientation graph (Calbi and Falai 3.1) as flat arrays.

A node is a rail cell and the heading with which a train entered it. So a node also names the one directed stretch of
track that leads into it, and its `opposite` names the same stretch, driven the other way.
"""

from collections.abc import Iterable

import numpy as np

from flatgym.core.jit import NONE, UNREACHABLE, kernel, record, records

Cell = tuple[int, int]  # row, column
Place = tuple[Cell, int]  # a cell and a heading, which Flatland calls a configuration
Journey = tuple[tuple[int, ...], ...]  # for each stop and then the target, the nodes that serve it

NORTH, EAST, SOUTH, WEST = range(4)
HEADINGS = {"north": NORTH, "east": EAST, "south": SOUTH, "west": WEST}
OFFSETS = np.array([(-1, 0), (0, 1), (1, 0), (0, -1)])

DO_NOTHING, MOVE_LEFT, MOVE_FORWARD, MOVE_RIGHT, STOP_MOVING = range(5)  # Flatland's actions
LEFT, RIGHT, STOP = range(3)  # our choices; the first two are also the sides of a fork

NODE = record(
    row=np.int32,
    column=np.int32,
    heading=np.int32,
    resource=np.int32,  # what a train here occupies: the cell, or one level of a level-free crossing
    opposite=np.int32,
    exits=(np.int32, 2),  # by side; a lone exit is LEFT
    exit_actions=(np.int8, 2),  # the Flatland action that takes each exit
    moves=(np.int32, 5),  # where each Flatland action leads; NONE where it is invalid
    is_fork=np.bool_,
    is_switch=np.bool_,  # the cell holds more than one track: a switch, or a crossing on one level
    before_join=np.bool_,  # another track merges with ours in a next cell
)


def transition_bit(heading: int, leaving: int) -> int:
    """The bit of a Flatland cell that lets a train with `heading` leave towards `leaving`."""
    return 1 << (15 - 4 * heading - leaving)


class Network:
    """A map's static graph. Distance maps are made on demand and kept, one for each journey."""

    def __init__(self, grid: np.ndarray, level_free: Iterable[Cell] = ()) -> None:
        self.grid = np.array(grid, dtype=np.uint16)
        self.level_free = frozenset((int(row), int(column)) for row, column in level_free)
        bits = np.array([[transition_bit(heading, leaving) for leaving in range(4)] for heading in range(4)])
        allowed = (self.grid[:, :, None, None] & bits) > 0  # (height, width, heading, leaving)
        rows, columns, headings = np.nonzero(allowed.any(axis=3))
        # One spare row and column, so that a step off any edge of the map finds NONE.
        self._node_at = np.full((self.grid.shape[0] + 1, self.grid.shape[1] + 1, 4), NONE, np.int32)
        self._node_at[rows, columns, headings] = np.arange(len(rows))
        self.nodes = records(NODE, len(rows), row=rows, column=columns, heading=headings)
        self._places = np.stack([rows, columns, headings], axis=1, dtype=np.int32)  # a record's fields are slow to read
        self.entries = np.full((len(rows), 4), NONE, np.int32)  # each node's predecessors, by their heading
        self.is_regular = self._link(allowed[rows, columns, headings])
        self.num_resources = self._share_out_resources(allowed.sum(axis=(2, 3)) > 2)
        self._distances: dict[Journey, np.ndarray] = {}

    def node(self, place: Place) -> int:
        """The node at a place, or NONE where no track has that heading."""
        (row, column), heading = place
        inside = 0 <= row < self.grid.shape[0] and 0 <= column < self.grid.shape[1]
        return self._node_at.item(row, column, heading) if inside else NONE

    def nodes_in(self, cell: Cell) -> tuple[int, ...]:
        row, column = cell
        inside = 0 <= row < self.grid.shape[0] and 0 <= column < self.grid.shape[1]
        return tuple([node for node in self._node_at[row, column].tolist() if node != NONE]) if inside else ()

    def place(self, node: int) -> Place:
        row, column, heading = self._places[node].tolist()
        return (row, column), heading

    def distances(self, journey: Journey) -> np.ndarray:
        """Cells from each node to the journey's end by way of its stops, or UNREACHABLE."""
        found = self._distances.get(journey)
        if found is None:
            found = self._distances[journey] = self.search(journey)
        return found

    def search(self, journey: Journey) -> np.ndarray:
        """The same as `distances`, for a journey that is not worth keeping."""
        distance = np.full(len(self.nodes), UNREACHABLE, np.int32)
        barred = np.zeros(len(self.nodes), np.bool_)
        barred[list(journey[-1])] = True  # a train that touches its target early is taken off the map
        goals = np.array(journey[0], np.int32)
        if len(journey) == 1:
            distance[goals] = 0
        else:
            distance[goals] = np.where(barred[goals], UNREACHABLE, self.distances(journey[1:])[goals])
        goals = goals[distance[goals] < UNREACHABLE]
        barred[goals] = True
        _spread(self.entries, goals, barred, distance, np.empty(len(self.nodes), np.int32))
        return distance

    def forget_journeys(self) -> None:
        """Drop the distance maps with intermediate stops. On a map that gets new timetables, they would pile up."""
        self._distances = {journey: kept for journey, kept in self._distances.items() if len(journey) == 1}

    def _link(self, allowed: np.ndarray) -> bool:
        """Fill in each node's neighbours. Returns whether left and right cover every transition."""
        nodes, everyone = self.nodes, np.arange(len(self.nodes))
        row, column, heading = nodes["row"], nodes["column"], nodes["heading"]
        beyond = np.stack(
            [self._node_at[row + down, column + across, way] for way, (down, across) in enumerate(OFFSETS)]
        )
        beyond = np.where(allowed.T, beyond, NONE)  # (leaving, node)
        back = (heading + 2) % 4
        nodes["opposite"] = self._node_at[row + OFFSETS[back, 0], column + OFFSETS[back, 1], back]

        lone = allowed.sum(axis=1) == 1
        turns = {MOVE_LEFT: (heading - 1) % 4, MOVE_RIGHT: (heading + 1) % 4}
        for action in range(5):
            wanted = turns.get(action, heading)
            leaving = np.where(lone, allowed.argmax(axis=1), np.where(allowed[everyone, wanted], wanted, heading))
            nodes["moves"][:, action] = beyond[leaving, everyone]

        ways = np.stack([beyond[way, everyone] for way in (turns[MOVE_LEFT], heading, turns[MOVE_RIGHT])])
        ways[:, lone] = NONE
        ways[1, lone] = nodes["moves"][lone, MOVE_FORWARD]
        leftmost, rightmost = (ways != NONE).argmax(axis=0), 2 - (ways != NONE)[::-1].argmax(axis=0)
        nodes["is_fork"] = (ways != NONE).sum(axis=0) > 1
        nodes["exits"][:, LEFT] = ways[leftmost, everyone]
        nodes["exits"][:, RIGHT] = np.where(nodes["is_fork"], ways[rightmost, everyone], NONE)
        nodes["exit_actions"] = MOVE_LEFT + np.stack([leftmost, rightmost], axis=1)

        source, side = np.nonzero(nodes["exits"] != NONE)
        reached = nodes["exits"][source, side]
        self.entries[reached, heading[source]] = source
        merges = (self.entries != NONE).sum(axis=1) > 1
        is_join = np.zeros(len(nodes), np.bool_)
        is_join[source[merges[reached]]] = True
        nodes["before_join"][source[is_join[reached]]] = True
        return len(source) == np.count_nonzero(beyond != NONE)

    def _share_out_resources(self, several_tracks: np.ndarray) -> int:
        nodes = self.nodes
        cells = nodes["row"] * self.grid.shape[1] + nodes["column"]
        bridged = np.isin(cells, [row * self.grid.shape[1] + column for row, column in self.level_free])
        resources, nodes["resource"] = np.unique(2 * cells + bridged * (nodes["heading"] % 2), return_inverse=True)
        nodes["is_switch"] = several_tracks[nodes["row"], nodes["column"]] & ~bridged
        return len(resources)


@kernel
def _spread(
    entries: np.ndarray, goals: np.ndarray, barred: np.ndarray, distance: np.ndarray, queue: np.ndarray
) -> None:
    """Search backwards from each goal in turn, as they may start at different distances."""
    for goal in goals:
        queue[0], head, tail = goal, 0, 1
        while head < tail:
            node = queue[head]
            head += 1
            for before in entries[node]:
                if before != NONE and not barred[before] and distance[node] + 1 < distance[before]:
                    distance[before] = distance[node] + 1
                    queue[tail] = before
                    tail += 1
