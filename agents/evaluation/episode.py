"""One policy on one instance: what a worker does."""

import random
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flatgym.agents.cluster import Failure
from flatgym.agents.evaluation.cases import Case
from flatgym.agents.evaluation.entrants import Entrant
from flatgym.agents.evaluation.foreign import ForeignPolicy
from flatgym.agents.policy import Outcome, Policy, play
from flatgym.engines.engine import FlatlandEngine, new_engine

NOTHING = Outcome(0.0, 0.0, 0.0, 0.0, 0.0)  # what a failed episode counts as


class Job(NamedTuple):
    key: str  # a hash of all that the result depends on
    entrant: int
    case: Case


class Played(NamedTuple):
    trains: int
    outcome: Outcome = NOTHING
    note: str = ""
    failure: Failure | None = None
    warnings: tuple[str, ...] = ()


def play_job(entrants: Sequence[Entrant], engine_name: str, job: Job) -> Played:
    """An instance that cannot be built raises. A policy that raises only fails its episode."""
    entrant = entrants[job.entrant]
    with warnings.catch_warnings(record=True) as caught:  # the parent says each once
        instance = job.case.build()
        engine = new_engine(instance, engine_name)
    played = Played(len(instance.trains), warnings=tuple(str(warning.message) for warning in caught))
    random.seed(0)  # a policy that uses the global generators then plays the same on any worker
    np.random.seed(0)
    try:
        with entrant.build() as policy:
            if not isinstance(policy, Policy):
                engine = engine if isinstance(engine, FlatlandEngine) else FlatlandEngine(instance)
                policy = ForeignPolicy(policy, engine.rail_env, entrant.new_observer())
            return played._replace(outcome=play(policy, engine), note=str(policy.note))
    except (Exception, SystemExit) as error:
        return played._replace(failure=Failure.of(error))
