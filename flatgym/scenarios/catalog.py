"""What `--suite` accepts, as one list of instances."""

import os
from pathlib import Path
from typing import NamedTuple

from flatgym.errors import pick
from flatgym.scenarios.config import Scenario
from flatgym.scenarios.suites import SUITES


class Entry(NamedTuple):
    """One instance of a suite. `open_source(entry.scenario).draw(None)` builds it."""

    test: int
    level: int
    name: str
    scenario: Scenario | Path


def is_suite(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in (".csv", ".tsv", ".txt")


def open_suite(name_or_path: str | os.PathLike) -> list[Entry]:
    """A suite's instances, by test and level."""
    name = os.fspath(name_or_path)
    return [Entry(*key, f"{name}/{key[0]}/{key[1]}", scenario) for key, scenario in pick(SUITES, name, "suite").items()]
