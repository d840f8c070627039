"""The instances that the flags ask for."""

import copy
import hashlib
import tempfile
import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from flatgym.agents.experiments.evaluation.settings import DEFAULT_SUITE, FRESH_EPISODES, MAX_EPISODES, Evaluation
from flatgym.core.errors import FlatgymError, pick, require
from flatgym.scenarios.catalog import Entry, is_suite, open_suite
from flatgym.scenarios.config import Scenario
from flatgym.scenarios.instance import Instance
from flatgym.scenarios.sources import Source, open_source
from flatgym.scenarios.spans import parse_span
from flatgym.scenarios.suites import SUITES
from flatgym.scenarios.timetables.source import TimetableSource

_LEGIBLE_TRAINS = 50  # in the default replay


class Case(NamedTuple):
    """How to build one instance, on any machine."""

    test: int
    level: int
    name: str
    scenario: Scenario | Path | Source
    seed: int | None = None  # None: the scenario's own instance
    validation: bool = False
    content: bytes | None = None  # of a file, for a machine that does not have it

    def fingerprint(self, known: dict[int, str]) -> str:
        """`known` spares reading one scenario for each of its many episodes."""
        if id(self.scenario) not in known:
            known[id(self.scenario)] = _fingerprint(self.scenario)
        return repr((known[id(self.scenario)], self.seed, self.validation))

    def portable(self) -> "Case":
        return self._replace(content=self.scenario.read_bytes()) if isinstance(self.scenario, Path) else self

    def build(self, scoring: str | None = None) -> Instance:
        if self.content is None or not isinstance(self.scenario, Path):
            # Drawing from a RailEnv resets it, and the user's must stay as it is.
            scenario = self.scenario if isinstance(self.scenario, TimetableSource) else copy.deepcopy(self.scenario)
            return open_source(scenario, self.validation, scoring).draw(self.seed)
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder, self.scenario.name)).write_bytes(self.content)
            try:
                return open_source(file, self.validation, scoring).draw(self.seed)
            except FlatgymError as error:
                raise FlatgymError(str(error).replace(str(file), str(self.scenario))) from None


def choose_cases(settings: Evaluation) -> list[Case]:
    if settings.scenario is None:
        suite = DEFAULT_SUITE if settings.suite is None else settings.suite
        return _suite_cases(_narrow(open_suite(suite), settings.tests, settings.levels), settings)
    path, (suite, *numbers) = Path(settings.scenario), settings.scenario.split("/")
    if suite in SUITES and len(numbers) in (1, 2) and not path.is_file():
        entries = _narrow(open_suite(suite), *numbers)
        return _suite_cases(entries, settings) if len(numbers) == 2 else _fresh_cases(entries, settings)
    if settings.scenario and is_suite(path):
        return _suite_cases(open_suite(path), settings)
    source = open_source(settings.scenario)  # it says best what is wrong with a name or a file
    if isinstance(source, TimetableSource):
        return _timetable_cases(source, settings)
    return _repeated_cases(path.name, path, settings)


def object_cases(scenario: Any, settings: Evaluation) -> list[Case]:
    """For a scenario that only Python can give: a `Scenario`, `Timetables`, a drawn one or a RailEnv."""
    require(not isinstance(scenario, list | tuple), "scenario", type(scenario).__name__, "a single scenario")
    name = type(scenario).__name__
    if not isinstance(scenario, Scenario):
        if isinstance(source := open_source(scenario), TimetableSource):
            return _timetable_cases(source, settings)
        return _repeated_cases(name, source, settings)
    return (_fresh_cases if scenario.seed is None else _suite_cases)([Entry(0, 0, name, scenario)], settings)


def choose_replays(cases: list[Case], names: tuple[str, ...]) -> list[Case]:
    if names:
        table = {f"{case.test}/{case.level}": case for case in cases}
        return [pick(table, name, "--replay episode") for name in dict.fromkeys(names)]
    return [min(cases, key=lambda case: abs(getattr(case.scenario, "trains", 0) - _LEGIBLE_TRAINS))]


def _fingerprint(scenario: Scenario | Path | Source) -> str:
    if isinstance(scenario, Path):
        with scenario.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    if isinstance(scenario, TimetableSource):
        return scenario.fingerprint()
    return repr(scenario) if isinstance(scenario, Scenario) else uuid.uuid4().hex  # an object may have changed


def _narrow(entries: list[Entry], tests: str | None, levels: str | None = None) -> list[Entry]:
    for field, span in (("test", tests), ("level", levels)):
        if span is not None:
            wanted = parse_span(span, f"the {field}s", {getattr(entry, field) for entry in entries})
            entries = [entry for entry in entries if getattr(entry, field) in wanted]
    return entries


def _suite_cases(entries: list[Entry], settings: Evaluation) -> list[Case]:
    if settings.episodes is not None:
        if not settings.validation:
            raise FlatgymError("--episodes cannot repeat a suite's own instances; add --validation for new ones")
        return _fresh_cases(entries, settings)
    if settings.validation:
        return [_drawn(Case(*entry), settings) for entry in entries]
    return [_salted(Case(*entry), settings.salt) for entry in entries]


def _fresh_cases(entries: list[Entry], settings: Evaluation) -> list[Case]:
    tests, count = {entry.test: entry for entry in entries}.values(), settings.episodes or FRESH_EPISODES
    require(count * len(tests) <= MAX_EPISODES, "--episodes", count, f"at most {MAX_EPISODES:,} over all tests")
    return [_drawn(Case(*entry)._replace(level=level), settings) for entry in tests for level in range(count)]


def _timetable_cases(source: TimetableSource, settings: Evaluation) -> list[Case]:
    """Each kind of timetable is a test. The kinds take turns by the seed."""
    kinds, held_out = len(source.kinds), source.for_evaluation()
    cases = _fresh_cases([Entry(kind, 0, f"kind {kind}", held_out) for kind in range(kinds)], settings)  # type: ignore[arg-type]
    return [case._replace(seed=(case.level + settings.salt) * kinds + case.test) for case in cases]


def _repeated_cases(name: str, scenario: Path | Source, settings: Evaluation) -> list[Case]:
    """The scenario's own episode first, and then the same timetable under other seeds."""
    cases = [Case(0, level, name, scenario) for level in range(settings.episodes or 1)]
    return [
        _drawn(case, settings) if settings.validation else _salted(case, settings.salt + case.level) for case in cases
    ]


def _salted(case: Case, salt: int) -> Case:
    if not salt:
        return case
    name, scenario = f"{case.name}+{salt}", case.scenario
    if isinstance(scenario, Scenario) and scenario.seed is not None:
        return case._replace(name=name, scenario=replace(scenario, seed=scenario.seed + salt))
    return case._replace(name=name, seed=salt)


def _drawn(case: Case, settings: Evaluation) -> Case:
    if isinstance(case.scenario, Scenario):
        case = case._replace(name=f"test {case.test}", scenario=replace(case.scenario, seed=None))
    seed, kind = case.level + settings.salt, "validation" if settings.validation else "draw"
    return case._replace(name=f"{case.name}, {kind} {seed}", seed=seed, validation=settings.validation)
