"""How a route on offer would hold up the trains that wait to depart, if each took its shortest trip.

A waiting train loses the time from when it could pass a cell, or from when the cell is clear if that is later, until
the route has passed it. Its loss is the largest over the cells that they share. Every shared stretch begins and ends at
a switch, so only switches are looked at.
"""

import numpy as np

from flatgym.core.bitsets import WORD, count_bits, lowest_bit, set_member
from flatgym.core.jit import inline, inner
from flatgym.engines.world import World, now
from flatgym.routing.routes import DispatchState
from flatgym.routing.traffic import Traffic

ALONG, AGAINST, SETTLED = range(3)  # rows of the traffic's scratch space


@inner
def hold_ups(
    traffic: Traffic, world: World, dispatch: DispatchState, train: int, side: int
) -> tuple[int, int, int, int, int]:
    """The ready trains that share the route's track, along it and against it. Then the steps lost by faster trains
    along it, by ready trains against it, and by the other waiting trains against it.
    """
    if traffic.counts[0].ready + traffic.counts[0].to_come == 0:
        return 0, 0, 0, 0, 0
    sets, words = traffic.scratch_sets, len(traffic.ready_set)
    for word in range(words):
        sets[ALONG, word] = sets[AGAINST, word] = 0
    most_before = 0
    for index in range(dispatch.offers[side].length - 1, 0, -1):
        visit = dispatch.offered[side, index]
        node = world.nodes[visit.node]
        if not node.is_switch:
            continue
        for word in range(words):
            sets[ALONG, word] |= traffic.user_sets[visit.node, word]
            sets[AGAINST, word] |= traffic.user_sets[node.opposite, word]
        most = visit.time - max(traffic.tracks[visit.node].clear_at, now(world) + 1)  # that any train loses here
        if most > 0:
            _delay_users(traffic, ALONG, visit.node, visit.time, most, world.services[train].pace)
            if dispatch.round[0].timed:
                _delay_users(traffic, AGAINST, node.opposite, visit.time, most, np.inf)
            else:
                _delay_departures(traffic, node.opposite, visit.time, most, most > most_before)
            most_before = most

    set_member(sets[ALONG], train, False)
    set_member(sets[AGAINST], train, False)
    along = against = held_along = held_ready = held_against = 0
    for word in range(words):
        along += count_bits(sets[ALONG, word] & traffic.ready_set[word])
        against += count_bits(sets[AGAINST, word] & traffic.ready_set[word])
    if most_before > 0:
        delays, next_step = traffic.delays, now(world) + 1
        delays[AGAINST, train] = 0
        for other in range(len(world.trains)):
            held_along += delays[ALONG, other]
            held_against += delays[AGAINST, other]
            held_ready += delays[AGAINST, other] if traffic.ready_at[other] <= next_step else 0
            delays[ALONG, other] = delays[AGAINST, other] = 0
    return along, against, held_along, held_ready, held_against - held_ready


@inline
def _delay_users(traffic: Traffic, way: int, node: int, time: int, most: int, pace: float) -> None:
    """The node's users that are faster than this pace wait there until `time`, but for `most` steps at most."""
    for index in range(traffic.first_user[node + 1], traffic.first_user[node + 2]):
        user = traffic.users[index]
        if user.pace >= pace:
            break
        delay = min(time - traffic.ready_at[user.train] - user.after, most)
        traffic.delays[way, user.train] = max(traffic.delays[way, user.train], delay)


@inline
def _delay_departures(traffic: Traffic, node: int, time: int, most: int, afresh: bool) -> None:
    """Without timed routes, the node's users cannot even depart until `time`.

    The route is walked backwards, so `time` falls. While `most` falls too, a train that was met before loses no more.
    """
    for word in range(len(traffic.ready_set)):
        settled = 0 if afresh else traffic.scratch_sets[SETTLED, word]
        users = traffic.user_sets[node, word]
        traffic.scratch_sets[SETTLED, word], new = settled | users, users & ~settled
        while new:
            user, new = word * WORD + lowest_bit(new), new & (new - 1)
            delay = min(time - traffic.ready_at[user], most)
            traffic.delays[AGAINST, user] = max(traffic.delays[AGAINST, user], delay)
