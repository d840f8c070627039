"""One policy on one instance: what a worker does."""

import contextlib
import random
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from flatgym.agents.experiments.cluster import Failure
from flatgym.agents.experiments.evaluation.cases import Case
from flatgym.agents.experiments.evaluation.foreign import ForeignPolicy
from flatgym.agents.experiments.evaluation.policy_specs import Spec, unwrapped
from flatgym.agents.experiments.evaluation.recording import Recording
from flatgym.agents.policy import Outcome, Policy, play
from flatgym.core.errors import FlatgymError
from flatgym.engines.alone import score_alone
from flatgym.engines.engine import Engine, FlatlandEngine, new_engine
from flatgym.engines.metrics import loss_by_cause
from flatgym.engines.world import World
from flatgym.rendering.animation import Animation


class Job(NamedTuple):
    key: str  # a hash of all that the result depends on
    spec: int
    case: Case
    is_recorded: bool = False
    is_animated: bool = False


class Played(NamedTuple):
    """The defaults are what a failed episode counts as."""

    trains: int
    scoring: str = ""
    score_alone: float | None = None
    outcome: Outcome = Outcome(0.0, 0.0, 0.0, 0.0, 0.0)
    losses: Mapping[str, float] = {"other": 1.0}  # of score, by cause
    note: str = ""
    failure: Failure | None = None
    warnings: tuple[str, ...] = ()
    recording: dict[str, Any] | None = None
    gif: bytes | None = None


@dataclass
class Worker:
    """Each process has one for the whole evaluation."""

    specs: Sequence[Spec]
    engine: str
    scoring: str | None
    _scores_alone: dict[tuple[int, int], float | None] = field(default_factory=dict)  # by test and level

    def __call__(self, job: Job) -> Played:
        """A policy that raises fails its episode. An instance that cannot be built raises, as no policy is at fault."""
        try:
            engine, played = self._set_up(job.case)
        except FlatgymError:
            raise
        except Exception as error:
            raise FlatgymError(f"cannot set up {job.case.name}: {Failure.of(error).message}") from error
        try:
            spec = self.specs[job.spec]
            new_policy = spec.load()
            with _seeded_generators():
                with _seeded_torch():
                    policy = unwrapped(new_policy())
                if not isinstance(policy, Policy):
                    engine = engine if isinstance(engine, FlatlandEngine) else FlatlandEngine(engine.instance)
                    policy = ForeignPolicy(policy, engine.rail_env, spec.new_obs_builder())
                with _seeded_torch():  # again, as making the policy may have imported it
                    return _watch(policy, engine, job, played)
        except (Exception, SystemExit) as error:
            return played._replace(failure=Failure.of(error))

    def _set_up(self, case: Case) -> tuple[Engine, Played]:
        with warnings.catch_warnings(record=True) as caught:  # the parent says each once
            instance = case.build(self.scoring)
            engine = new_engine(instance, self.engine)
        if (key := (case.test, case.level)) not in self._scores_alone:
            self._scores_alone[key] = score_alone(instance)
        notices = tuple(str(warning.message) for warning in caught)
        return engine, Played(len(instance.trains), instance.scoring_name, self._scores_alone[key], warnings=notices)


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


@contextlib.contextmanager
def _seeded_torch() -> Iterator[None]:
    torch = sys.modules.get("torch")  # importing it takes seconds, and most policies do without
    with torch.random.fork_rng(devices=[]) if torch else contextlib.nullcontext():
        if torch:
            torch.default_generator.manual_seed(0)
        yield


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
        outcome=play(policy, engine, watch if recording or animation else None),
        losses=loss_by_cause(engine),
        note=str(policy.note),
        recording=recording.data() if recording else None,
        gif=animation.gif() if animation else None,
    )
