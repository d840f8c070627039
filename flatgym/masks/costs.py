"""What a route is expected to cost, in steps: the scoring's penalties, a bonus for arriving, and a margin for delays.

A train skips the stops before its present leg that it has not served. Functions that price this take `unserved`, the
leg of the first such stop; with none, it is the train's own leg.
"""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import UNREACHABLE, Record, inline, inner
from flatgym.engines.world import DONE, World, cells_left, earliest_move, is_off_map, position
from flatgym.routing.routes import DispatchState


class Objective(NamedTuple):
    arrival_bonus: float  # what an arrival is worth, beyond the penalties that it spares
    cells_beyond: np.ndarray  # (legs,) from each leg's stop to the target
    skips: bool  # whether a train may skip stops
    delay_chance: float = 0.4  # a train is priced as if, by this chance, it lost any time up to `longest_delay`
    longest_delay: float = 60.0
    margin: int = 60  # a train with time to spare is at its stops this much early, so that a delay costs nothing
    haste: float = 0.02  # the cost of each step before arrival, which frees track for those who need it


def new_objective(world: World, arrival_bonus: float, skips: bool) -> Objective:
    """`arrival_bonus` is a share of the step limit."""
    by_goal = world.distance.min(axis=1, where=world.serves, initial=UNREACHABLE)
    return Objective(arrival_bonus * float(world.clock["limit"][0]), by_goal[world.legs["goal"]], skips)


@inner
def route_cost(objective: Objective, world: World, dispatch: DispatchState, train: int, unserved: int) -> float:
    me, service = world.trains[train], world.services[train]
    status, route, limit = dispatch.statuses[train], dispatch.routes[train], world.clock[0].limit
    if me.state == DONE:
        return 0.0
    if status.length == 0 or route[0].time > limit:
        return cancellation_cost(objective, world, train, unserved)
    last = status.length - 1
    while route[last].time > limit:
        last -= 1
    arrival = float(route[last].time)
    if last < status.length - 1:  # Flatland supposes that it goes on from there with nothing in its way
        arrival = limit + (status.length - last) * service.pace
    cost = _arrival_cost(objective, service, arrival, limit) + skipping_cost(world, unserved, me.leg)
    leg = me.leg if is_off_map(me) else route[status.at].leg
    for visit in route[status.at + 1 : last + 1]:
        if leg == service.last_leg:
            break
        for stop in range(leg, visit.leg):
            cost += _stop_cost(objective, world.legs[stop], visit.time, stop == me.leg)
        leg = visit.leg
    return cost + skipping_cost(world, leg, service.last_leg)


@inner
def free_run(objective: Objective, world: World, train: int, leg: int, delay: int) -> tuple[float, float]:
    """The cost of its stops and its arrival, if a train set out this late for a leg's stop and met no other train."""
    me, service = world.trains[train], world.services[train]
    cells = cells_left(world, leg, position(world, train))
    if cells >= UNREACHABLE:
        return np.inf, float(UNREACHABLE)
    time, cost = earliest_move(world, train) + delay - (0.0 if is_off_map(me) else service.pace), 0.0
    for stop in range(leg, service.last_leg):
        time += max(cells - objective.cells_beyond[stop], 0) * service.pace
        cells = min(cells, objective.cells_beyond[stop])
        cost += _stop_cost(objective, world.legs[stop], time, stop == leg)
        time = max(time + 1, world.legs[stop].earliest_departure - service.pace)
    return cost, np.ceil(time + cells * service.pace - 1e-6)


@inner
def best_leg(objective: Objective, world: World, train: int, unserved: int, delay: int) -> tuple[int, float]:
    """The leg on which a train that runs this late should go on, and its cost then.

    A stop is skipped only to spare penalties, and never just to have time in hand.
    """
    service, limit = world.services[train], world.clock[0].limit
    best, best_cost, best_penalty = unserved, np.inf, np.inf
    for leg in range(unserved, (service.last_leg if objective.skips else unserved) + 1):
        at_stops, arrival = free_run(objective, world, train, leg, delay)
        at_stops += skipping_cost(world, unserved, leg)
        penalty = at_stops + max(arrival - service.latest_arrival, 0) + objective.arrival_bonus * (arrival > limit)
        if penalty < best_penalty:
            best, best_penalty = leg, penalty
            best_cost = at_stops + _arrival_cost(objective, service, arrival, limit)
    return best, best_cost


@inner
def least_cost(objective: Objective, world: World, train: int, unserved: int) -> float:
    """What the train would cost with the map to itself."""
    if world.trains[train].state == DONE:
        return 0.0
    cost = best_leg(objective, world, train, unserved, 0)[1]
    if is_off_map(world.trains[train]):
        return min(cost, cancellation_cost(objective, world, train, unserved))
    return cost


@inline
def cancellation_cost(objective: Objective, world: World, train: int, unserved: int) -> float:
    service, limit = world.services[train], world.clock[0].limit
    penalty = service.cancellation + skipping_cost(world, unserved, service.last_leg)
    return min(penalty, limit) + objective.arrival_bonus + objective.haste * limit  # Flatland caps a train's loss


@inline
def latest_worthwhile(objective: Objective, world: World, train: int, budget: float) -> int:
    """No later arrival costs as little as `budget`."""
    due, limit = world.services[train].latest_arrival, world.clock[0].limit
    return int(min(due + budget, max(limit, due + budget - objective.arrival_bonus), UNREACHABLE))


@inline
def skipping_cost(world: World, first_leg: int, end_leg: int) -> float:
    cost = 0.0
    for stop in world.legs[first_leg:end_leg]:
        cost += stop.skipping
    return cost


@inline
def _stop_cost(objective: Objective, stop: Record, time: float, is_next: bool) -> float:
    """A later stop costs no more than skipping it, as that can still be decided when it is the next."""
    cost = stop.lateness * max(time - stop.latest_arrival, 0)
    return min(cost, stop.skipping) if objective.skips and not is_next else cost


@inline
def _arrival_cost(objective: Objective, service: Record, arrival: float, limit: int) -> float:
    late = arrival - service.latest_arrival
    if arrival > limit:
        return max(late, service.stranding) + objective.arrival_bonus + objective.haste * limit
    exposed = min(max(late + objective.longest_delay, 0.0), objective.longest_delay)
    cost = max(late, 0.0) + objective.delay_chance * exposed**2 / (2 * objective.longest_delay)
    misses = objective.delay_chance * max(1 - (limit - arrival) / objective.longest_delay, 0.0)
    return cost + misses * objective.arrival_bonus + objective.haste * arrival
