"""The criteria by which `pp` orders trains: Wälter's Table 23, and some from the timetable. The lowest goes first."""

import numpy as np

from flatgym.agents.baselines.priority import Criterion, cells_by_shortest_path
from flatgym.core.jit import NONE, UNREACHABLE, kernel, record
from flatgym.engines.world import World, is_off_map, position, shortest_side
from flatgym.routing.routes import VISIT, estimate_times, shortest_route

STAY = record(resource=np.int64, enter=np.int64, leave=np.int64, train=np.int64, behind=np.int64, toward=np.int64)


def _conflicts(world: World) -> tuple[np.ndarray, np.ndarray]:
    """If all took their shortest routes at once: each train's first conflict, and how many trains it meets."""
    count = len(world.trains)
    cells = cells_by_shortest_path(world, np.arange(count))
    cells = np.where(cells < UNREACHABLE, cells + 2, 2)
    stays = np.zeros(cells.sum(), STAY)
    stays = stays[: _list_stays(world, np.zeros(cells.max(), VISIT), stays)]
    first, met = np.full(count, UNREACHABLE), np.zeros((count, count), np.bool_)
    _find_conflicts(stays[np.lexsort((stays["enter"], stays["resource"]))], first, met)
    return first, met.sum(axis=1)


def _steps(world: World, trains: np.ndarray) -> np.ndarray:
    return cells_by_shortest_path(world, trains) * world.services["pace"][trains]


ORDERS: dict[str, Criterion] = {
    "handle": lambda world, trains: trains,
    "path": cells_by_shortest_path,
    "first-conflict": lambda world, trains: _conflicts(world)[0][trains],
    "conflicts": lambda world, trains: _conflicts(world)[1][trains],
    "speed": lambda world, trains: world.services["pace"][trains],
    "steps": _steps,
    "departure": lambda world, trains: world.services["earliest_departure"][trains],
    "due": lambda world, trains: world.services["latest_arrival"][trains],
    "earliest-arrival": lambda world, trains: world.services["earliest_departure"][trains] + _steps(world, trains),
    "latest-departure": lambda world, trains: world.services["latest_arrival"][trains] - _steps(world, trains),
}


@kernel
def _list_stays(world: World, route: np.ndarray, stays: np.ndarray) -> int:
    used = 0
    for train in range(len(world.trains)):
        me, node = world.trains[train], position(world, train)
        if node == NONE:
            continue
        length = shortest_route(world, train, 0 if is_off_map(me) else shortest_side(world, me.leg, node), route)
        estimate_times(world, train, route, 0 if is_off_map(me) else 1, length)
        for index in range(length):
            stay, onward = stays[used + index], route[min(index + 1, length - 1)]
            stay.resource, stay.toward = world.nodes[route[index].node].resource, world.nodes[onward.node].resource
            stay.enter, stay.leave, stay.train = route[index].time, max(onward.time, route[index].time + 1), train
            stay.behind = stays[used + index - 1].resource if index > 0 else NONE
        used += length
    return used


@kernel
def _find_conflicts(stays: np.ndarray, first: np.ndarray, met: np.ndarray) -> None:
    """The stays are sorted by cell and time. Two conflict if they overlap, or if their trains swap cells."""
    for index in range(len(stays)):
        stay = stays[index]
        for later in stays[index + 1 :]:
            if later.resource != stay.resource or later.enter > stay.leave:
                break
            if later.train != stay.train and (later.enter < stay.leave or later.behind == stay.toward):
                met[stay.train, later.train] = met[later.train, stay.train] = True
                for train in (stay.train, later.train):
                    first[train] = min(first[train], later.enter)
