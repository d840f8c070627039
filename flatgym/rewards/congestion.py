"""What a train's route costs the other trains: the quantities behind the terms `blocking` and `meeting`."""

import numpy as np

from flatgym.core.jit import UNREACHABLE, inline, inner
from flatgym.engines.world import World, earliest_move, now
from flatgym.routing.routes import DispatchState
from flatgym.routing.traffic import Traffic, survey_traffic


@inline
def price_tracks(traffic: Traffic, world: World, dispatch: DispatchState) -> None:
    """Each train that waits to depart spreads a cost of 1 over the routes that run against its shortest trip."""
    survey_traffic(traffic, world, dispatch)
    for train in range(len(world.trains)):
        if traffic.ready_at[train] <= now(world) + 1:
            trip = traffic.trips[traffic.first_of_trip[train] : traffic.first_of_trip[train + 1]]
            against = 0
            for node in trip:
                against += traffic.tracks[world.nodes[node].opposite].routes
            if against > 0:
                for node in trip:
                    traffic.tracks[world.nodes[node].opposite].price += 1 / against


@inline
def toll(traffic: Traffic, dispatch: DispatchState, train: int) -> float:
    status, total = dispatch.statuses[train], 0.0
    for index in range(max(status.at + 1, 1), status.length):
        total += traffic.tracks[dispatch.routes[train, index].node].price
    return total


@inner
def meetings(world: World, dispatch: DispatchState, train: int, opposed_at: np.ndarray) -> int:
    """How many trains this one would meet head-on if all kept to their routes and none waited.

    `opposed_at` is scratch space, with a time for each node and one for NONE. It is UNREACHABLE between calls.
    """
    status, route, pace = dispatch.statuses[train], dispatch.routes[train], world.services[train].pace
    first, leaves = status.at + 1, earliest_move(world, train)
    for cells in range(status.length - first):
        opposed_at[world.nodes[route[first + cells].node].opposite] = leaves + cells * pace
    count = 0
    for other in range(len(world.trains)):
        its, its_pace = dispatch.statuses[other], world.services[other].pace
        if other != train and its.length > 0:
            next_move = earliest_move(world, other)
            for cells in range(its.length - its.at - 1):
                node = dispatch.routes[other, its.at + 1 + cells].node
                if abs(opposed_at[node] - next_move - cells * its_pace) <= pace + its_pace:
                    count += 1
                    break
    for index in range(first, status.length):
        opposed_at[world.nodes[route[index].node].opposite] = UNREACHABLE
    return count
