"""`flatgym.evaluate`: the evaluation command as a function."""

import dataclasses
import itertools
import numbers
import os
import typing
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import pandas as pd

from flatgym.agents.experiments.cluster import Failure
from flatgym.agents.experiments.evaluation.cases import choose_cases, object_cases
from flatgym.agents.experiments.evaluation.exports import summary_of
from flatgym.agents.experiments.evaluation.policy_specs import ObjectSpec, Spec, policy_spec
from flatgym.agents.experiments.evaluation.runner import run_evaluation
from flatgym.agents.experiments.evaluation.settings import MAX_EPISODES, Evaluation
from flatgym.agents.experiments.evaluation.tables import print_results
from flatgym.agents.experiments.options import typed
from flatgym.core.errors import FlatgymError, require, say_once


def evaluate(
    policies: Mapping[str, Any] | Iterable[str | os.PathLike] | str | os.PathLike,
    *,
    suite: str | os.PathLike | None = None,
    tests: str | int | Iterable[int] | None = None,
    levels: str | int | Iterable[int] | None = None,
    scenario: Any = None,
    episodes: int | None = None,
    validation: bool = False,
    salt: int = 0,
    scoring: Literal["default", "ecml2026"] | None = None,
    trust_code: bool = False,
    reference: str | os.PathLike | None = None,
    out: str | os.PathLike | None = None,
    replay: str | Iterable[str] = (),
    gif: str | os.PathLike | None = None,
    engine: Literal["auto", "compiled", "flatland"] = "auto",
    workers: int | None = None,
    ray: str | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """Play policies on the same instances, with the same malfunctions, and compare them.

    It does what `flatgym-evaluate` does, and prints the same tables. It works in a notebook, and in a script with no
    `__main__` guard.

    Args:
        policies: A list of names and run folders, or a dict from labels to policies. In a dict, a policy may also be
            an object: from `flatgym.as_policy` or `flatgym.policy`, any Flatland `RailEnvPolicy`, or a pair of a
            `RailEnvPolicy` and its `ObservationBuilder`. Every episode gets its own copy of an object.
        suite: `"flatland3"` (if there is no `scenario`), `"vrsp2019"`, a folder of saves, or a `metadata.csv`.
        tests: Only these tests of the suite, such as `"0-4,9"`, `3` or `range(5)`.
        levels: Only these levels of each test.
        scenario: In place of a suite: a name such as `"flatland3/4"`, a file, a `Scenario`, `Timetables`, a drawn
            scenario or a `RailEnv`.
        episodes: How many instances to draw for each test or kind of timetable (10 by default), or from a save (1).
        validation: Draw instances that neither a suite nor training has. Tune on these.
        salt: Added to every seed, which gives other instances of the same settings.
        scoring: The Flatland rewards class that defines the score. Without it, a scenario keeps its own.
        trust_code: Import the user's own observation or network that a run names. Without it, such a run is refused.
        reference: The label that the others are compared with: by default `"cpr"` if it plays, or else the first.
        out: A folder for `results.csv`, `results.json` and `report.html`. Finished episodes there are reused, except
            those of objects.
        replay: Episodes for the report to replay, such as `"4/0"` for test 4, level 0.
        gif: A file for an animation of the first policy's first replayed episode.
        engine: The simulator. Both give the same results.
        workers: Processes to play on, by default one a core. With 0, episodes are played in this process.
        ray: The address of a Ray cluster to play on instead.
        quiet: Do not print the tables.

    Returns:
        The rows of `results.csv`, one for each policy and instance. A policy that raises fails its episode, and that
        row has an `error`. `table.attrs["summary"]` has each policy's means, intervals, losses and paired
        differences, as in `results.json`.

    Raises:
        FlatgymError: If a policy, scenario or option is wrong.
    """
    labelled = _labelled(policies)
    is_object = not isinstance(scenario, str | os.PathLike | None)
    settings = _settings(
        policies=list(labelled),
        suite=_text(suite),
        tests=_span(tests),
        levels=_span(levels),
        scenario=type(scenario).__name__ if is_object else _text(scenario),
        episodes=episodes,
        validation=validation,
        salt=salt,
        scoring=scoring,
        trust_code=trust_code,
        reference=None if reference is None else str(reference),
        out=out,
        replay=replay,
        gif=gif,
        engine=engine,
        workers=workers,
        ray=ray,
    )
    cases = object_cases(scenario, settings) if is_object else choose_cases(settings)
    specs = [policy_spec(label, policy, trust_code) for label, policy in labelled.items()]
    if settings.workers != 0:
        specs, settings = _ready_to_travel(specs, settings)
    results, written = run_evaluation(settings, specs, cases)
    if not quiet:
        print_results(results, written)
    table = pd.DataFrame(results.episodes).astype({"score_alone": float})
    table.attrs["summary"] = summary_of(results)
    return table


def _labelled(policies: Any) -> dict[str, Any]:
    if isinstance(policies, Mapping):
        pairs = [(str(label), policy) for label, policy in policies.items()]
    else:
        listed = list(policies) if isinstance(policies, Iterable) and not isinstance(policies, str) else [policies]
        pairs = [(_text(one) if isinstance(one, str | os.PathLike) else type(one).__name__, one) for one in listed]
    labels = [label for label, _ in pairs]
    require(labels, "policies", policies, "one policy or more")
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise FlatgymError(f"policy {twice[0]!r} is given twice; give a dict, with a label for each")
    return dict(pairs)


def _settings(**given: Any) -> Evaluation:
    kinds = typing.get_type_hints(Evaluation)
    settings = Evaluation(**{name: typed(value, kinds[name], name) for name, value in given.items()})
    settings.check()
    return settings


def _text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _span(value: Any) -> Any:
    """Numbers as the flags take them."""
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, Iterable) and not isinstance(value, str):
        return ",".join(map(str, itertools.islice(value, MAX_EPISODES + 1)))  # one too many is enough for a refusal
    return value


def _ready_to_travel(specs: list[Spec], settings: Evaluation) -> tuple[list[Spec], Evaluation]:
    """If some object cannot be sent to workers, all episodes are played in this process."""
    try:
        return [spec.pickled() if isinstance(spec, ObjectSpec) else spec for spec in specs], settings
    except Exception as error:  # pickling runs the user's code
        problem = f"a policy cannot be sent to other processes ({Failure.of(error).message})"
        if settings.ray:
            raise FlatgymError(problem) from None
        say_once(f"{problem}, so all episodes are played in this one")
        return specs, dataclasses.replace(settings, workers=0)
