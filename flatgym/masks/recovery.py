"""Finds a way home for trains that are already on the map, however they got there.

Time plays no part here: the result is an order of moves. A train whose path is free drives home, which can harm no
other. When none is free, the trains on one train's path are shunted out of its way. Shunting can trap a train, so the
search then goes back and tries again without the move that did so. The problem is NP-hard and the search is bounded,
so it may leave a train standing that some order of moves would have saved.
"""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from flatgym.core.jit import NONE, UNREACHABLE
from flatgym.engines.world import World, call_at

Move = dict[int, list[int]]  # the nodes that a train enters; several trains only for a ring, which turns as one

_SEARCHES, _SEARCHES_PER_TRAIN = 10_000, 500  # the most path searches
_FRUITLESS_ATTEMPTS = 30
_NUDGES = 6  # rounds of random moves before an attempt gives up
_DEEPEST_SHUNT = 40  # trains that push one another
_TRAIN_AHEAD, _ONCOMING_TRAIN = 200.0, 300.0  # what a train in the way adds to a path's length


class Position(NamedTuple):
    """Where the trains are, after these moves. A train that has arrived is left out."""

    nodes: dict[int, int]
    legs: dict[int, int]
    moves: tuple[Move, ...] = ()


class Path(NamedTuple):
    cost: float
    nodes: list[int]


def moves_home(world: World) -> tuple[list[Move], set[int]]:
    """Moves that can be made in this order, and the trains that they do not bring home."""
    end = _Search(world).run()
    return _without_needless_moves(world, list(end.moves), set(end.nodes)), set(end.nodes)


def _without_needless_moves(world: World, moves: list[Move], stranded: set[int]) -> list[Move]:
    """A stranded train moves only as far as it must to let others by."""
    cell = world.nodes["resource"]
    visited = {train: [int(world.trains["node"][train])] for train in stranded}
    for move in moves:
        for train in stranded & move.keys():
            visited[train] += move[train]
    needed_later: set[int] = set()
    must_move: set[int] = set()
    kept = []
    for move in reversed(moves):
        train, nodes = next(iter(move.items()))
        if len(move) == 1 and train in stranded - must_move:
            nodes = list(nodes)
            while nodes and cell[visited[train][-2]] not in needed_later:
                del nodes[-1], visited[train][-1]
            move = {train: nodes} if nodes else {}
        if move:
            kept.append(move)
            must_move |= move.keys()
            needed_later |= {cell[node] for nodes in move.values() for node in nodes}
    return kept[::-1]


def _has_moved(before: Position, after: Position, trains: set[int]) -> bool:
    """Whether any of the trains was shunted. To arrive does not count."""
    return any(after.nodes[train] != before.nodes[train] for train in trains & after.nodes.keys())


class _Search:
    def __init__(self, world: World) -> None:
        self.world, self.random = world, np.random.default_rng(0)
        self.exits, self.cell, self.opposite = (world.nodes[field] for field in ("exits", "resource", "opposite"))
        source, side = np.nonzero(self.exits != NONE)
        edges = np.ones(len(source)), (source.astype(np.int32), self.exits[source, side])
        self.graph = csr_array(edges, shape=(len(self.cell),) * 2)
        on_map = np.flatnonzero(world.trains["node"] != NONE).tolist()
        nodes, legs = ({t: int(world.trains[field][t]) for t in on_map} for field in ("node", "leg"))
        self.start = Position(nodes, legs)
        self.is_a_target = np.any([self._cells_to_target(train) == 0 for train in on_map], axis=0)
        self.lengths: np.ndarray = np.ones(len(self.cell))  # by node; later attempts vary them
        self.trapped: Counter[int] = Counter()  # how often each train has been left over
        self.groups: list[set[int]] = []  # trains that have been left over together
        self.searches, self.budget = 0, _SEARCHES + _SEARCHES_PER_TRAIN * len(on_map)
        self.stuck = {train for train in on_map if world.trains["deadlocked"][train]}
        self.lost: set[int] = set()  # those too whose target is cut off, and who can still be shunted
        self._shortest: dict[tuple[int, int, int], Path | None] = {}

    def run(self) -> Position:
        self._find_lost_trains()
        history = [self._send_free_trains_home(self.start)]
        best, fruitless = history[0], 0
        while best.nodes.keys() - self.lost and fruitless < _FRUITLESS_ATTEMPTS and self.searches < self.budget:
            while history[-1].nodes.keys() - self.lost:
                if not (position := self._free_more_trains(history[-1], self.groups)):
                    break
                history.append(position)
            left_over = history[-1].nodes.keys() - self.lost
            fruitless += 1
            if len(history[-1].nodes) < len(best.nodes):
                best, fruitless = history[-1], 0
            self.trapped.update(left_over)
            self._go_back(history, left_over)
        return best

    def _find_lost_trains(self) -> None:
        head_on = self._head_on(self.start)
        self.stuck |= {train for train, node in self.start.nodes.items() if head_on[node]}
        only_stuck = Position({train: self.start.nodes[train] for train in self.stuck}, {})
        tolls = self._tolls(only_stuck, NONE, self.stuck)
        self.lost = self.stuck | {t for t in self.start.nodes if not self._path_home(self.start, t, tolls, False)}

    def _go_back(self, history: list[Position], left_over: set[int]) -> None:
        """To the last position from which those left over could have arrived, had they been alone.

        From now on no move may take that from them. If there is no such position, start again with other paths.
        """
        moved = [index for index in range(1, len(history)) if _has_moved(history[index - 1], history[index], left_over)]
        for index in reversed(moved if left_over not in self.groups else []):
            if self._can_arrive_alone(history[index - 1], left_over):
                self.groups.append(left_over)
                del history[index:]
                return
        self.lengths = 1 + self.random.exponential(1, len(self.cell)) ** 3
        del history[1:]

    def _can_arrive_alone(self, position: Position, trains: set[int]) -> bool:
        nodes = {train: node for train, node in position.nodes.items() if train in trains or train in self.stuck}
        alone: Position | None = Position(nodes, {train: self._last_leg(train) for train in nodes})
        while alone and alone.nodes.keys() - self.lost:
            alone = self._free_more_trains(alone, [])
        return alone is not None

    def _free_more_trains(self, start: Position, groups: list[set[int]]) -> Position | None:
        """A later position with fewer trains, if one is found in which each of the groups could still arrive."""
        position = start
        for _ in range(_NUDGES):
            has_stops = any(leg < self._last_leg(train) for train, leg in position.legs.items())
            for with_stops in (True, False) if has_stops else (True,):
                for train, path in self._paths_home(position, with_stops):
                    if self.searches > self.budget:
                        return None
                    cleared = self._drive(position, train, path.nodes, set(), self.stuck)
                    if cleared and all(
                        self._can_arrive_alone(cleared, group) for group in groups if _has_moved(start, cleared, group)
                    ):
                        return self._send_free_trains_home(cleared)
            position = self._nudge(position)
        return None

    def _send_free_trains_home(self, position: Position) -> Position:
        """Those whose shortest path is free. They go first, so that none makes a detour round a train that can go."""
        before = None
        while position is not before:
            before = position
            for train in sorted(position.nodes.keys() - self.lost):
                key = train, position.nodes[train], position.legs[train]
                if key not in self._shortest:
                    self._shortest[key] = self._path_home(position, train, np.ones(len(self.cell)), True)
                if (path := self._shortest[key]) and not self._in_the_way(position, train, path.nodes):
                    position = self._after(position, {train: path.nodes})
        return position

    def _paths_home(self, position: Position, with_stops: bool) -> Iterable[tuple[int, Path]]:
        """The most promising first. A path that is free and costs no great detour is taken at once."""
        found = []
        for train in sorted(position.nodes.keys() - self.lost):
            if path := self._path_home(position, train, self._tolls(position, train, self.stuck), with_stops):
                detour = len(path.nodes) - self._cells_to_target(train)[position.nodes[train]]
                if detour < _TRAIN_AHEAD / 10 and not self._in_the_way(position, train, path.nodes):
                    yield train, path
                found.append((train, path))

        def promise(entry: tuple[int, Path]) -> tuple[bool, float]:
            train, path = entry
            is_blocked = bool(self._in_the_way(position, train, path.nodes))
            return is_blocked, (path.cost - len(path.nodes) + 1) / (1 + self.trapped[train] * self.random.random())

        yield from sorted(found, key=promise)

    def _drive(
        self, position: Position, train: int, nodes: list[int], keep_free: set[int], fixed: set[int]
    ) -> Position | None:
        """Shunt all others off a train's path, and drive it. None may come to rest in a cell of `keep_free`."""
        keep_free, fixed = keep_free | set(self.cell[nodes].tolist()), fixed | {train}
        while blockers := self._in_the_way(position, train, nodes):
            if len(fixed) > len(self.stuck) + _DEEPEST_SHUNT or not fixed.isdisjoint(blockers):
                return None
            siding = self._path_aside(position, blockers[0], keep_free, fixed)
            shunted = siding and self._drive(position, blockers[0], siding.nodes, keep_free, fixed)
            if not shunted:
                return None
            position = shunted
        return self._after(position, {train: nodes})

    def _path_aside(self, position: Position, train: int, keep_free: set[int], fixed: set[int]) -> Path | None:
        """To the nearest cell out of the way in which the train is not trapped. Its target is as good as any."""
        others = position._replace(nodes={t: node for t, node in position.nodes.items() if t != train})
        onward = self._cells_to_target(train)
        costs = np.where(onward < UNREACHABLE, onward / 2, _TRAIN_AHEAD if train in self.lost else np.inf)
        costs[np.isin(self.cell, list(keep_free)) | self._head_on(others)] = np.inf
        costs[self.world.nodes["is_switch"]] += 5
        costs[onward == 0] = -_TRAIN_AHEAD / 2
        path = self._cheapest_path(position.nodes[train], self._tolls(position, train, fixed), costs)
        if path and 0 in onward[path.nodes]:
            return Path(path.cost, path.nodes[: onward[path.nodes].tolist().index(0) + 1])
        return path

    def _path_home(self, position: Position, train: int, tolls: np.ndarray, with_stops: bool) -> Path | None:
        world, last = self.world, self._last_leg(train)
        node, cost = position.nodes[train], 0.0
        nodes: list[int] = []
        leg = call_at(world, world.services[train], position.legs[train], node)[0] if with_stops else last
        short_of_target = np.where(self._cells_to_target(train) == 0, np.inf, tolls)
        for stage in range(leg, last + 1):
            goal = world.legs["goal"][stage]
            costs = np.where(world.serves[goal], world.distance[goal], np.inf)
            if not (path := self._cheapest_path(node, tolls if stage == last else short_of_target, costs)):
                return None
            cost, nodes = cost + path.cost, nodes + path.nodes
            node = nodes[-1] if nodes else node
        return Path(cost, nodes or [int(self.exits[node, 0])])

    def _cheapest_path(self, start: int, tolls: np.ndarray, end_costs: np.ndarray) -> Path | None:
        """`tolls` has the cost of entering each node, and `end_costs` that of ending there."""
        self.searches += 1
        self.graph.data = tolls[self.graph.indices]
        costs, previous = dijkstra(self.graph, indices=start, return_predecessors=True, limit=UNREACHABLE)
        end = int(np.argmin(costs + end_costs))
        if np.isinf(costs[end] + end_costs[end]):
            return None
        nodes = [end]
        while nodes[-1] != start:
            nodes.append(int(previous[nodes[-1]]))
        return Path(float(costs[end]), nodes[-2::-1])

    def _tolls(self, position: Position, train: int, fixed: set[int]) -> np.ndarray:
        by_cell = np.zeros(len(self.world.occupant))
        others = [node for other, node in position.nodes.items() if other != train]
        by_cell[self.cell[others]] = _ONCOMING_TRAIN
        by_cell[self.cell[[position.nodes[other] for other in fixed if other != train]]] = np.inf
        tolls = self.lengths + by_cell[self.cell]
        tolls[others] -= _ONCOMING_TRAIN - _TRAIN_AHEAD
        return tolls

    def _head_on(self, position: Position) -> np.ndarray:
        """The nodes that face a train with no fork or target between, so that the two could never pass."""
        facing, is_fork = np.zeros(len(self.cell), np.bool_), self.world.nodes["is_fork"]
        for train, node in position.nodes.items():
            onward = self._cells_to_target(train)
            for step in range(len(self.cell)):
                beyond = self.exits[node, 0]
                back = self.opposite[beyond]
                if is_fork[node] or NONE in (beyond, back) or onward[node] == 0 or back == node:
                    break
                if step > 0:
                    if is_fork[back] or facing[back] or self.is_a_target[back]:
                        break
                    facing[back] = True
                node = beyond
        return facing

    def _nudge(self, position: Position) -> Position:
        """Move the trains on at random, as some can get past each other only little by little."""
        for train in self.random.permutation(sorted(position.nodes.keys() - self.stuck)).tolist():
            while train in position.nodes and (move := self._next_cell(position, train)):
                position = self._after(position, move)
                node = self.world.nodes[move[train][0]]
                at_a_switch = self.world.nodes["is_switch"][node["exits"][0]] and not node["is_switch"]
                if len(move) > 1 or self.random.random() < (0.5 if at_a_switch else 0.01):
                    break
        return position

    def _next_cell(self, position: Position, train: int) -> Move:
        """A move by one cell, of the train or of a full ring that it is in. It is empty if there is none."""
        occupants = {self.cell[node]: other for other, node in position.nodes.items()}
        move: Move = {}
        mover = train
        while mover not in move and mover not in self.stuck:
            exits = [node for node in self.exits[position.nodes[mover]].tolist() if node != NONE]
            exits = [node for node in exits if self._cells_to_target(mover)[node] < UNREACHABLE]
            if not exits:
                return {}
            move[mover] = [exits[self.random.integers(len(exits))]]
            if (mover := occupants.get(self.cell[move[mover][0]], NONE)) == NONE:
                return move if len(move) == 1 else {}
        return move if mover == train and len(move) > 2 else {}

    def _in_the_way(self, position: Position, train: int, nodes: list[int]) -> list[int]:
        occupants = {self.cell[node]: other for other, node in position.nodes.items() if other != train}
        return [occupants[cell] for cell in self.cell[nodes].tolist() if cell in occupants]

    def _after(self, position: Position, move: Move) -> Position:
        nodes, legs = dict(position.nodes), dict(position.legs)
        for train, entered in move.items():
            if self._cells_to_target(train)[entered[-1]] == 0:
                del nodes[train], legs[train]
                continue
            for node in (nodes[train], *entered):
                legs[train] = call_at(self.world, self.world.services[train], legs[train], node)[0]
            nodes[train] = entered[-1]
        return Position(nodes, legs, (*position.moves, move))

    def _last_leg(self, train: int) -> int:
        return int(self.world.services["last_leg"][train])

    def _cells_to_target(self, train: int) -> np.ndarray:
        return self.world.distance[self.world.legs["goal"][self._last_leg(train)]]
