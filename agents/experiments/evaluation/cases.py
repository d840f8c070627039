"""The instances that the flags ask for."""

import hashlib
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from flatgym.agents.experiments.evaluation.settings import DEFAULT_SUITE, FRESH_EPISODES, Evaluation
from flatgym.core.errors import FlatgymError, pick
from flatgym.scenarios.catalog import Entry, is_suite, open_suite
from flatgym.scenarios.config import Scenario
from flatgym.scenarios.instance import Instance
from flatgym.scenarios.sources import open_source
from flatgym.scenarios.spans import parse_span
from flatgym.scenarios.suites import SUITES

_LEGIBLE_TRAINS = 50  # in the default replay


class Case(NamedTuple):
    """How to build one instance, on any machine."""

    test: int
    level: int
    name: str
    scenario: Scenario | Path
    seed: int | None = None  # None: the scenario's own instance
    validation: bool = False
    content: bytes | None = None  # of a file, for a machine that does not have it

    def fingerprint(self) -> str:
        source = repr(self.scenario)
        if isinstance(self.scenario, Path):
            with self.scenario.open("rb") as file:
                source = hashlib.file_digest(file, "sha256").hexdigest()
        return repr((source, self.seed, self.validation))

    def portable(self) -> "Case":
        return self._replace(content=self.scenario.read_bytes()) if isinstance(self.scenario, Path) else self

    def build(self) -> Instance:
        if self.content is None or not isinstance(self.scenario, Path):
            return open_source(self.scenario, self.validation).draw(self.seed)
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, self.scenario.name)
            copy.write_bytes(self.content)
            try:
                return open_source(copy).draw(self.seed)
            except FlatgymError as error:
                raise FlatgymError(str(error).replace(str(copy), str(self.scenario))) from None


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
    open_source(settings.scenario)  # it says best what is wrong with a name or a file
    return _file_cases(path, settings)


def choose_replays(cases: list[Case], names: tuple[str, ...]) -> list[Case]:
    if names:
        table = {f"{case.test}/{case.level}": case for case in cases}
        return [pick(table, name, "--replay episode") for name in dict.fromkeys(names)]
    return [min(cases, key=lambda case: abs(getattr(case.scenario, "trains", 0) - _LEGIBLE_TRAINS))]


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
    return [_varied(entry, settings) for entry in entries]


def _varied(entry: Entry, settings: Evaluation) -> Case:
    if settings.validation:
        return _drawn(entry, entry.level, settings)
    case, scenario, salt = Case(*entry), entry.scenario, settings.salt
    if not salt:
        return case
    if isinstance(scenario, Scenario) and scenario.seed is not None:
        return case._replace(name=f"{case.name}+{salt}", scenario=replace(scenario, seed=scenario.seed + salt))
    return case._replace(name=f"{case.name}+{salt}", seed=salt)


def _fresh_cases(entries: list[Entry], settings: Evaluation) -> list[Case]:
    tests = {entry.test: entry for entry in entries}.values()
    return [_drawn(entry, level, settings) for entry in tests for level in range(settings.episodes or FRESH_EPISODES)]


def _drawn(entry: Entry, level: int, settings: Evaluation) -> Case:
    if isinstance(entry.scenario, Path):
        raise FlatgymError(f"--validation needs generator settings, but {entry.scenario} is a saved instance")
    seed = level + settings.salt
    name = f"test {entry.test}, {'validation' if settings.validation else 'draw'} {seed}"
    return Case(entry.test, level, name, replace(entry.scenario, seed=None), seed, settings.validation)


def _file_cases(path: Path, settings: Evaluation) -> list[Case]:
    """The save's own episode first, and then the same timetable under other seeds."""
    return [
        _varied(Entry(0, level, path.name, path), replace(settings, salt=settings.salt + level))
        for level in range(settings.episodes or 1)
    ]
