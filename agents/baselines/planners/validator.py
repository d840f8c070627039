"""Checks a plan against Flatland's rules. It is plain Python, and shares no logic with any planner or engine."""

import math
from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise

from flatgym.agents.baselines.planners.plan import Plan, Route
from flatgym.engines.world import DONE, MOVING, WAITING, World


def violations(world: World, plan: Plan) -> list[str]:
    """Every rule that the plan breaks if it is run from this state; none if it is valid.

    Arriving late, or after the step limit, has its cost but breaks no rule.
    """
    if len(plan.routes) != len(world.trains):
        return [f"the plan has {len(plan.routes)} routes for {len(world.trains)} trains"]
    found = [
        f"train {train} {problem}" for train, route in enumerate(plan.routes) for problem in _alone(world, train, route)
    ]
    return found or list(_conflicts(world, plan))


def _alone(world: World, train: int, route: Route | None) -> Iterator[str]:
    state = world.trains["state"][train]
    if route is None:
        if MOVING <= state < DONE:
            yield "is on the map and has no route"
    elif state == DONE:
        yield "has arrived and needs no route"
    elif not route.nodes or len(route.nodes) != len(route.times):
        yield "needs one time for each node, and at least one node"
    elif not all(0 <= node < len(world.nodes) for node in route.nodes):
        yield "visits a node that does not exist"
    else:
        yield from _beginning(world, train, route)
        yield from _track(world, train, route)
        yield from _timing(world, train, route)


def _beginning(world: World, train: int, route: Route) -> Iterator[str]:
    me, service, now = world.trains[train], world.services[train], int(world.clock["time"][0])
    if me["state"] >= MOVING:
        if (route.nodes[0], route.times[0]) != (me["node"], now):
            yield f"must begin where it is, in node {me['node']} at step {now}"
        return
    if route.nodes[0] != service["start"]:
        yield f"must begin at its start, node {service['start']}"
    # A train becomes ready in one step, and enters the map in a later one.
    ready = max(service["earliest_departure"], now + me["repair"] + (me["state"] == WAITING))
    if route.times[0] <= ready:
        yield f"departs in step {route.times[0]}, but cannot before step {ready + 1}"


def _track(world: World, train: int, route: Route) -> Iterator[str]:
    for node, beyond in pairwise(route.nodes):
        if beyond not in world.nodes["exits"][node]:
            yield f"has no track from node {node} to node {beyond}"
    is_target = world.serves[world.legs["goal"][world.services["last_leg"][train]]]
    if not is_target[route.nodes[-1]]:
        yield "does not end at its target"
    if any(is_target[node] for node in route.nodes[:-1]):
        yield "touches its target early, which takes it off the map"


def _timing(world: World, train: int, route: Route) -> Iterator[str]:
    """Speeds, with the fraction that carries into the next cell, and halts. A stop is served at its first platform."""
    me, service = world.trains[train], world.services[train]
    speed = Fraction(int(service["top_speed"]), int(service["cell_length"]))
    covered = Fraction(int(me["progress"]), int(service["cell_length"]))
    stops = list(world.legs[me["leg"] : service["last_leg"]])
    idle, held_until = (int(me["repair"]), int(me["leave_at"])) if me["state"] >= MOVING else (0, 0)
    for node, (entered, left) in zip(route.nodes, pairwise(route.times), strict=False):
        halts = False
        while stops and world.serves[stops[0]["goal"], node]:
            halts, held_until = True, max(held_until, int(stops.pop(0)["earliest_departure"]))
        moving = math.ceil((1 - covered) / speed)
        if left - entered < idle + halts + moving:
            yield f"needs {idle + halts + moving} steps in node {node}, but takes {left - entered}"
        if left < held_until:
            yield f"leaves its stop in node {node} in step {left}, but cannot before step {held_until}"
        covered, idle, held_until = covered + moving * speed - 1, 0, 0
    if stops:
        yield f"misses {len(stops)} of its stops"


def _conflicts(world: World, plan: Plan) -> Iterator[str]:
    """A train may enter a cell in the step in which another leaves it, unless the two swap."""
    stays = defaultdict(list)
    moves: dict[tuple[int, int, int], int] = {}
    for train, route in enumerate(plan.routes):
        if route is None:
            continue
        cells = world.nodes["resource"][list(route.nodes)].tolist()  # each level of a level-free crossing is its own
        for cell, node, entered, left in zip(
            cells, route.nodes, route.times, (*route.times[1:], route.arrival + 1), strict=True
        ):
            stays[cell].append((entered, left, train, node))
        for (cell, beyond), step in zip(pairwise(cells), route.times[1:], strict=True):
            if (beyond, cell, step) in moves:
                yield f"trains {moves[beyond, cell, step]} and {train} swap cells in step {step}"
            moves[cell, beyond, step] = train
    for visits in stays.values():
        for (_, left, first, node), (entered, _, second, _) in pairwise(sorted(visits)):
            if entered < left:
                cell = int(world.nodes["row"][node]), int(world.nodes["column"][node])
                yield f"trains {first} and {second} are both in cell {cell} in step {entered}"
