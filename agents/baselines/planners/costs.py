"""What a route is expected to cost, in steps: Flatland's penalties, a bonus for arriving, and a margin for delays."""

from typing import NamedTuple

from flatgym.core.jit import NONE, UNREACHABLE, Record, inline, inner
from flatgym.engines.world import DONE, World, earliest_arrival, is_off_map
from flatgym.routing.routes import DispatchState


class Objective(NamedTuple):
    arrival_bonus: float  # what an arrival is worth, beyond the penalties that it spares
    delay_chance: float = 0.4  # a train is priced as if, by this chance, it lost any time up to `longest_delay`
    longest_delay: float = 60.0
    margin: int = 60  # a train with time to spare is at its stops this much early, so that a delay costs nothing
    haste: float = 0.02  # the cost of each step before arrival, which frees track for those who need it


@inner
def route_cost(objective: Objective, world: World, dispatch: DispatchState, train: int) -> float:
    status, route, service = dispatch.statuses[train], dispatch.routes[train], world.services[train]
    limit = world.clock[0].limit
    if world.trains[train].state == DONE:
        return 0.0
    if status.length == 0 or route[0].time > limit:
        return cancellation_cost(objective, world, train)
    last = status.length - 1
    while route[last].time > limit:
        last -= 1
    arrival = float(route[last].time)
    if last < status.length - 1:  # Flatland supposes that it goes on from there with nothing in its way
        arrival = limit + (status.length - last) * service.pace
    cost = _arrival_cost(objective, service, arrival, limit)
    leg = world.trains[train].leg if status.at == NONE else route[status.at].leg
    for visit in route[status.at + 1 : last + 1]:
        if leg == service.last_leg:
            break
        for stop in world.legs[leg : visit.leg]:
            cost += stop.lateness * max(visit.time - stop.latest_arrival, 0)
        leg = visit.leg
    return cost


@inner
def least_cost(objective: Objective, world: World, train: int) -> float:
    """What the train would cost with the map to itself."""
    me, arrival = world.trains[train], earliest_arrival(world, train)
    if me.state == DONE:
        return 0.0
    cost = _arrival_cost(objective, world.services[train], float(arrival), world.clock[0].limit)
    return min(cost, cancellation_cost(objective, world, train)) if is_off_map(me) or arrival >= UNREACHABLE else cost


@inline
def cancellation_cost(objective: Objective, world: World, train: int) -> float:
    return world.services[train].cancellation + objective.arrival_bonus + objective.haste * world.clock[0].limit


@inline
def latest_worthwhile(objective: Objective, world: World, train: int, budget: float) -> int:
    """No later arrival costs as little as `budget`."""
    due, limit = world.services[train].latest_arrival, world.clock[0].limit
    return int(min(due + budget, max(limit, due + budget - objective.arrival_bonus), UNREACHABLE))


@inline
def _arrival_cost(objective: Objective, service: Record, arrival: float, limit: int) -> float:
    late = arrival - service.latest_arrival
    exposed = min(max(late + objective.longest_delay, 0.0), objective.longest_delay)
    cost = max(late, 0.0) + objective.delay_chance * exposed**2 / (2 * objective.longest_delay)
    if arrival > limit:
        return max(cost, service.stranding) + objective.arrival_bonus + objective.haste * limit
    misses = objective.delay_chance * max(1 - (limit - arrival) / objective.longest_delay, 0.0)
    return cost + misses * objective.arrival_bonus + objective.haste * arrival
