"""Random small instances for the optimal solvers, and two checks that share nothing with them."""

import heapq
import random
import threading
import time
from dataclasses import replace
from fractions import Fraction
from itertools import count, product

import numpy as np

from flatgym import DrawnTrain, drawn_scenario
from flatgym.agents.baselines.optimal import Solver
from flatgym.agents.baselines.planners.execution import Execution
from flatgym.agents.baselines.planners.plan import Plan
from flatgym.agents.baselines.planners.validator import violations
from flatgym.core.jit import NONE, UNREACHABLE
from flatgym.engines.engine import CompiledEngine, FlatlandEngine
from flatgym.engines.world import DONE, MOVING, new_world
from flatgym.rail.drawing import read_drawing
from flatgym.rail.network import DO_NOTHING, STOP_MOVING
from flatgym.scenarios.instance import Instance, Stop, Train

EXACT = ("cbs", "od-id", "anytime", "milp")
VARIANTS = {
    **{name: (name, {}) for name in (*EXACT, "cbs-corridor")},
    "cbs-corridor, prune=False": ("cbs-corridor", {"prune": False}),
}
SPEEDS = [Fraction(1)] * 4 + [Fraction(1, 2), Fraction(1, 3), Fraction(4, 5), Fraction(3, 5)]
MAPS = [
    r"""
      /--\
    --<-->--
    """,
    r"""
      | |
    --+-#--
      \-/
    """,
    r"""
     /-\
    -< >--
     \-/
    """,
    r"""
    /--\
    |  |
    \-->--
    """,
    r"""
     /-\ |
    -<->-*--
         |
    """,
]


def random_instance(seed, trains):
    """Trains with mixed speeds, departure windows and a few stops, whose shortest runs break some rule together."""
    draw = random.Random(seed)
    network, _ = read_drawing(MAPS[seed % len(MAPS)])

    def somewhere():
        return network.place(draw.randrange(len(network.nodes)))

    def train():
        while True:
            start, target, platform = somewhere(), somewhere()[0], somewhere()[0]
            stops = (Stop(network.nodes_in(platform), draw.randrange(10), UNREACHABLE),) if draw.random() < 0.15 else ()
            journey = (*(stop.platforms for stop in stops), network.nodes_in(target))
            if 3 <= network.distances(journey)[network.node(start)] <= 7:
                return Train(start, journey[-1], draw.choice(SPEEDS), draw.randrange(5), 100, stops)

    while True:
        instance = Instance(network, tuple(train() for _ in range(trains)), step_limit=100)
        if violations(new_world(instance), plan_alone(instance)):
            return instance


def numbered_instance(seed):
    """The instances of the agreement check, with their objectives: two to four trains, and each objective in turn."""
    return random_instance(seed, 2 + seed % 3), ("sum", "makespan")[seed % 2]


def corridor_instance(length):
    """Two trains that meet head-on in a single track of this many cells, with a passing loop at each end."""
    drawing = f"   /-\\{' ' * length}/-\\\n-AB<->{'-' * length}<->CD-"
    return drawn_scenario(drawing, [DrawnTrain("B", "east", "D"), DrawnTrain("C", "west", "A")], step_limit=500)


def plan_alone(instance):
    """Each train's quickest route, as if there were no others."""
    worlds = (new_world(replace(instance, trains=(train,))) for train in instance.trains)
    return Plan(tuple(Solver("cbs").solve(world).plan.routes[0] for world in worlds))


def replay_faults(instance, plan):
    """What the validator finds, and every step in which plain flatland-rl has a train where the plan does not."""
    engine = FlatlandEngine(instance)
    if faults := violations(engine.world, plan):
        return faults
    execution = Execution(engine.world, plan)
    while not engine.over:
        engine.step(execution.act())
        now = engine.world.clock["time"][0]
        for train, (route, node) in enumerate(zip(plan.routes, engine.world.trains["node"], strict=True)):
            visit = sum(step <= now for step in route.times) - 1 if route else NONE
            if node != (route.nodes[visit] if visit != NONE and now < route.arrival else NONE):
                faults.append(f"train {train} is off its plan in step {now}")
    arrivals = [agent.arrival_time for agent in engine.rail_env.agents]
    if arrivals != [route and route.arrival for route in plan.routes]:
        faults.append(f"the trains arrive in steps {arrivals}")
    return faults


def brute_force(instance, objective):
    """The least cost over all sequences of actions, each tried on the engine. It knows no rule of movement."""
    engine = CompiledEngine(instance)
    world, serial, seen = engine.world, count(), set()
    changing = world.trains, world.occupant, world.clock
    timeless = max(world.services["earliest_departure"].max(), world.legs["earliest_departure"].max()) + 1
    frontier = [(0, next(serial), [array.copy() for array in changing])]
    while frontier:
        cost, _, saved = heapq.heappop(frontier)
        trains, _, clock = saved
        under_way = int((trains["state"] != DONE).sum())
        if not under_way:
            return cost
        key = (min(clock["time"][0], timeless), *trains[["node", "state", "leg", "speed", "progress"]].tolist())
        if key in seen:
            continue
        seen.add(key)
        for actions in product(*(_actions(world, trains, train) for train in range(len(trains)))):
            for array, copy in zip(changing, saved, strict=True):
                array[:] = copy
            engine.step(np.array(actions))
            if _keeps_stops(world, trains):
                step_cost = under_way if objective == "sum" else 1
                heapq.heappush(frontier, (cost + step_cost, next(serial), [array.copy() for array in changing]))
    return None


def _actions(world, trains, train):
    state, node = trains["state"][train], trains["node"][train]
    if state == DONE:
        return [DO_NOTHING]
    here = world.nodes[node if state >= MOVING else world.services["start"][train]]
    return [STOP_MOVING if state >= MOVING else DO_NOTHING, *here["exit_actions"][here["exits"] != NONE]]


def _keeps_stops(world, before):
    """No train passes a platform of its next stop, leaves one early, or arrives with one to come."""
    for was, train, service in zip(before, world.trains, world.services, strict=True):
        if was["node"] not in (NONE, train["node"]):
            passes = was["leg"] < service["last_leg"] and world.serves[world.legs["goal"][was["leg"]], was["node"]]
            if passes or world.clock["time"][0] < was["leave_at"]:
                return False
        if train["state"] == DONE and train["leg"] < service["last_leg"]:
            return False
    return True


def finish_highs():
    """Wait for a HiGHS that was left to wind down, so that its time is not charged to the next solver."""
    for thread in threading.enumerate():
        if thread.name == "HiGHS":
            thread.join()


def cross_check(instance, objective, time_limit, with_brute_force):
    """Every solver's result, and all that is wrong with them: broken plans, and costs below another's bound."""
    world, results, faults = new_world(instance), {}, []
    for name, (solver, options) in VARIANTS.items():
        result = results[name] = Solver(solver, objective, time_limit, **options).solve(world, time.process_time)
        finish_highs()
        if result.cost is not None:
            faults += [f"{name}: {fault}" for fault in replay_faults(instance, result.plan)]
            if result.cost != (result.plan.sum_of_arrivals if objective == "sum" else result.plan.makespan):
                faults.append(f"{name}: its plan does not cost {result.cost}")
    costs = {name: result.cost for name, result in results.items() if result.cost is not None}
    bounds = {name: results[name].lower_bound for name in costs}
    if with_brute_force:
        costs["brute force"] = bounds["brute force"] = brute_force(instance, objective)
    if costs and min(costs.values()) < max(bounds.values()):
        faults.append(f"the costs {costs} contradict the lower bounds {bounds}")
    return results, faults
