"""One policy on one instance: what a worker does."""

import contextlib
import random
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from flatgym.agents.experiments.cluster import Failure
from flatgym.agents.experiments.evaluation.cases import Case
from flatgym.agents.experiments.evaluation.foreign import ForeignPolicy
from flatgym.agents.experiments.evaluation.policy_specs import Spec, unwrapped
from flatgym.agents.experiments.evaluation.recording import Recording
from flatgym.agents.policy import Outcome, Policy, play
from flatgym.core.errors import FlatgymError
from flatgym.engines.engine import Engine, FlatlandEngine, new_engine
from flatgym.engines.world import World
from flatgym.rendering.animation import Animation

NOTHING = Outcome(0.0, 0.0, 0.0, 0.0, 0.0)  # what a failed episode counts as


class Job(NamedTuple):
    key: str  # a hash of all that the result depends on
    spec: int
    case: Case
    is_recorded: bool = False
    is_animated: bool = False


class Played(NamedTuple):
    trains: int
    outcome: Outcome = NOTHING
    note: str = ""
    failure: Failure | None = None
    warnings: tuple[str, ...] = ()
    recording: dict[str, Any] | None = None
    gif: bytes | None = None


def play_job(specs: Sequence[Spec], engine_name: str, scoring: str | None, job: Job) -> Played:
    """An instance that cannot be built raises, as that is no policy's fault. A policy that raises fails its episode."""
    spec = specs[job.spec]
    try:
        with warnings.catch_warnings(record=True) as caught:  # the parent says each once
            instance = job.case.build(scoring)
            engine = new_engine(instance, engine_name)
    except FlatgymError:
        raise
    except Exception as error:
        raise FlatgymError(f"cannot set up {job.case.name}: {Failure.of(error).message}") from error
    played = Played(len(instance.trains), warnings=tuple(str(warning.message) for warning in caught))
    try:
        with _seeded_generators(), spec.build() as built:
            if not isinstance(policy := unwrapped(built), Policy):
                engine = engine if isinstance(engine, FlatlandEngine) else FlatlandEngine(instance)
                policy = ForeignPolicy(policy, engine.rail_env, spec.new_obs_builder())
            return _watch(policy, engine, job, played)
    except (Exception, SystemExit) as error:
        return played._replace(failure=Failure.of(error))


@contextlib.contextmanager
def _seeded_generators() -> Iterator[None]:
    """A policy that uses the global generators then plays the same on any worker, and leaves the caller's alone."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    random.seed(0)
    np.random.seed(0)
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def _watch(policy: Policy, engine: Engine, job: Job, played: Played) -> Played:
    """Replays show the very episode that was scored, as a policy with a time limit may never play it again."""
    network = engine.instance.network
    recording = Recording(network, engine.world) if job.is_recorded else None
    animation = Animation(network) if job.is_animated else None

    def watch(world: World) -> None:
        if recording:
            recording.add(world)
        if animation:
            animation.add(world, getattr(getattr(policy, "dispatcher", None), "dispatch", None))

    return played._replace(
        outcome=play(policy, engine, watch),
        note=str(policy.note),
        recording=recording.data() if recording else None,
        gif=animation.gif() if animation else None,
    )
