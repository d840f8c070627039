"""An integer programme on HiGHS: each train is a unit of flow through its stages in time.

A binary variable says that a train waits, or enters a stage, in one step. Rows keep each flow whole, let one train hold
a resource in a step, and let one train pass between two resources in a step. The programme allows each train only so
much delay, and that slack grows until no plan outside it could be cheaper.

Guarantee: optimal and complete. When cut short, it keeps the best plan that HiGHS has found.

Wälter, "Existing and novel Approaches to the Vehicle Rescheduling Problem", 5.4.1. His model has optional activities
with start times; this one is indexed by time, which needs no big-M rows.
"""

import math
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np

from flatgym.agents.baselines.optimal.budget import Budget, OverBudget
from flatgym.agents.baselines.optimal.conflicts import all_conflicts
from flatgym.agents.baselines.optimal.problem import Found, Problem, Route, Stage, Step, first_step
from flatgym.core.jit import NONE

MAX_VARIABLES = 30_000  # the only hold that we have on HiGHS's memory

_Status = highspy.HighsModelStatus


class _Arc(NamedTuple):
    """A train that is ready to leave `source` at `time` is next ready to leave `stage`, at `ready`."""

    train: int
    source: Stage
    time: int
    stage: Stage  # the source again, for a wait
    ready: int


def milp(problem: Problem) -> Iterator[Found]:
    least = bound = problem.cost(problem.alone)
    if not all_conflicts(problem.alone, problem.budget):
        yield Found(problem.alone, least)
        return
    slack = 2
    while True:
        deadlines = [
            min((route.arrival if problem.is_sum else least) + slack, problem.limit) for route in problem.alone
        ]
        is_whole = min(deadlines) == problem.limit
        routes, inside = _solve(problem, _arcs(problem, deadlines))
        outside = math.inf if is_whole else least + slack + 1  # what a plan that misses a deadline costs at least
        if routes is not None:
            bound = int(max(bound, min(inside, outside)))
            yield Found(routes, bound)
            if inside < problem.cost(routes):
                raise problem.budget.out_of_time()
            slack = min(2 * slack, problem.cost(routes) - least - 1)
        elif inside < math.inf:
            raise problem.budget.out_of_time()
        elif is_whole:
            return
        else:
            slack *= 2


def _arcs(problem: Problem, deadlines: Sequence[int]) -> list[_Arc]:
    """Every move after which a train can still meet its deadline."""
    arcs: list[_Arc] = []
    for train, (depot, deadline) in enumerate(zip(problem.depots, deadlines, strict=True)):
        pending = [(depot, depot.leave_at)]
        reached = set(pending)
        while pending:
            problem.budget.check()
            if len(arcs) > MAX_VARIABLES:
                raise OverBudget(f"its programme needs more than {MAX_VARIABLES:,} variables")
            source, now = pending.pop()
            for stage, ready in [(source, now + 1), *((stage, stage.ready(now)) for stage in source.onward)]:
                if stage.arrival(ready) <= deadline:
                    arcs.append(_Arc(train, source, now, stage, ready))
                    if not stage.is_target and (stage, ready) not in reached:
                        reached.add((stage, ready))
                        pending.append((stage, ready))
    return arcs


class _Row(NamedTuple):
    lower: float
    upper: float
    terms: dict[int, int]  # coefficients, by column


def _rows(problem: Problem, arcs: list[_Arc]) -> Iterator[_Row]:
    flows: dict[tuple[Stage, int], dict[int, int]] = defaultdict(dict)
    claims: dict[tuple[int, ...], list[int]] = defaultdict(list)
    arrivals: list[dict[int, int]] = [{len(arcs): -1} for _ in problem.depots]  # the last column is the makespan
    entries = 0
    for column, (train, source, now, stage, ready) in enumerate(arcs):
        entries += ready - now if stage.resource != NONE else 0
        problem.budget.check(1000 * entries)
        flows[source, now][column] = 1
        if stage.is_target:
            arrivals[train][column] = now
        else:
            flows[stage, ready][column] = -1
        if stage.resource != NONE:
            for step in range(now, ready):
                claims[stage.resource, step].append(column)
        if source is not stage and source.resource != NONE:
            claims[*sorted((source.resource, stage.resource)), now].append(column)
    for (stage, now), terms in flows.items():
        supply = int(stage.resource == NONE and now == stage.leave_at)
        yield _Row(supply, supply, terms)
    for columns in claims.values():
        if arcs[columns[0]].train != arcs[columns[-1]].train:
            yield _Row(-math.inf, 1, dict.fromkeys(columns, 1))
    if not problem.is_sum:
        yield from (_Row(-math.inf, 0, terms) for terms in arrivals)


def _programme(problem: Problem, arcs: list[_Arc]) -> highspy.HighsLp:
    rows = list(_rows(problem, arcs))
    lp = highspy.HighsLp()
    lp.num_col_, lp.num_row_ = len(arcs) + 1, len(rows)
    costs = [arc.time if problem.is_sum and arc.stage.is_target else 0 for arc in arcs]
    lp.col_cost_ = np.array([*costs, not problem.is_sum], float)
    lp.col_lower_ = [0.0] * len(arcs) + [max(route.arrival for route in problem.alone)]
    lp.col_upper_ = [1.0] * len(arcs) + [problem.limit]
    lp.integrality_ = [highspy.HighsVarType.kInteger] * lp.num_col_
    lp.row_lower_, lp.row_upper_ = [row.lower for row in rows], [row.upper for row in rows]
    matrix = lp.a_matrix_
    matrix.format_ = highspy.MatrixFormat.kRowwise
    matrix.start_ = np.cumsum([0, *(len(row.terms) for row in rows)]).tolist()
    matrix.index_ = [column for row in rows for column in row.terms]
    matrix.value_ = [value for row in rows for value in row.terms.values()]
    return lp


class _Answer(NamedTuple):
    values: list[float] | None  # of the best solution found
    bound: float  # no solution costs less; infinite if there is none


def _run_highs(programme: highspy.HighsLp, budget: Budget) -> _Answer:
    """HiGHS can overrun its limit by seconds. So it runs in a thread, which is left to wind down if it is late."""
    answers = [_Answer(None, 0)]

    def keep(event: Any) -> None:
        answers[0] = _Answer(list(event.data_out.mip_solution), event.data_out.mip_dual_bound)

    def interrupt(event: Any) -> None:
        if not waiting or budget.seconds_left() <= 0:
            event.interrupt()

    budget.check()
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    highs.setOptionValue("mip_rel_gap", 0.0)
    if budget.clock is time.perf_counter:  # its own limit also ends a presolve, but knows only the wall clock
        highs.setOptionValue("time_limit", max(budget.seconds_left(), 0.0))
    highs.cbMipImprovingSolution.subscribe(keep)
    highs.cbMipInterrupt.subscribe(interrupt)
    highs.passModel(programme)
    thread, waiting = threading.Thread(target=highs.run, name="HiGHS"), True
    thread.start()
    try:
        while thread.is_alive():
            if budget.seconds_left() <= 0:
                return answers[0]
            thread.join(0.01)
    finally:
        waiting = False

    status, info = highs.getModelStatus(), highs.getInfo()
    budget.expanded += max(info.mip_node_count, 0)
    if status == _Status.kInfeasible:
        return _Answer(None, math.inf)
    if status == _Status.kOptimal:
        return _Answer(highs.getSolution().col_value, info.objective_function_value)
    if status not in (_Status.kTimeLimit, _Status.kInterrupt):
        raise OverBudget(f"HiGHS stopped with the status {highs.modelStatusToString(status)!r}")
    return answers[0]


def _solve(problem: Problem, arcs: list[_Arc]) -> tuple[list[Route] | None, float]:
    """The best plan found over these arcs, and a lower bound on the best there is."""
    values, bound = _run_highs(_programme(problem, arcs), problem.budget)
    if values is None:
        return None, bound
    ends = [first_step(depot) for depot in problem.depots]
    chosen = [arc for arc, value in zip(arcs, values, strict=False) if value > 0.5]
    for arc in sorted(chosen, key=lambda arc: arc.time):
        if arc.stage is not arc.source:
            ends[arc.train] = Step(arc.stage, arc.ready, arc.time, ends[arc.train])
    return [Route(end) for end in ends], math.ceil(max(bound, 0) - 0.01)
