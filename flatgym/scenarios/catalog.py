"""What `--suite` accepts, as one list of instances."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from flatgym.core.errors import FlatgymError, say_once
from flatgym.scenarios.config import Scenario
from flatgym.scenarios.io.metadata import read_metadata
from flatgym.scenarios.io.saves import why_no_save
from flatgym.scenarios.suites import SUITES

_SAVES = (".pkl", ".mpk")
_TABLES = (".csv", ".tsv", ".txt")
_NUMBERED = re.compile(r"test[_ -]?([0-9]+)\W*_?level[_ -]?([0-9]+)|level_([0-9]+)_scenario_([0-9]+)", re.IGNORECASE)


class Entry(NamedTuple):
    """One instance of a suite. `open_source(entry.scenario).draw(None)` builds it."""

    test: int
    level: int
    name: str
    scenario: Scenario | Path


def open_suite(name_or_path: str | os.PathLike) -> list[Entry]:
    """The instances of a built-in suite, a folder of saves or a metadata.csv, by test and level."""
    name, path = os.fspath(name_or_path), Path(name_or_path)
    if isinstance(name_or_path, str) and name in SUITES:
        return [Entry(*key, f"{name}/{key[0]}/{key[1]}", scenario) for key, scenario in SUITES[name].items()]
    if name and os.path.isdir(path):  # noqa: PTH112 (Path raises on a very long name)
        return _folder(path)
    if path.suffix.lower() in (*_SAVES, ".json"):
        return [Entry(0, 0, path.name, path)]
    if path.suffix.lower() == ".toml":
        raise FlatgymError(f"{name}: a file of timetable settings is no suite; give it as the scenario")
    if not name or not (path.suffix or os.path.exists(path)):  # noqa: PTH110
        raise FlatgymError(f"unknown suite {name!r}; give a folder or a CSV file, or choose from {', '.join(SUITES)}")
    rows = sorted(read_metadata(path).items())
    return [Entry(test, level, f"Test_{test}/Level_{level}", scenario) for (test, level), scenario in rows]


def is_suite(path: Path) -> bool:
    return os.path.isdir(path) or path.suffix.lower() in _TABLES  # noqa: PTH112


def _folder(folder: Path) -> list[Entry]:
    """Saves named for their test and level keep those numbers. Otherwise each is a test, in the order of the names."""
    found = [path.relative_to(folder) for path in folder.rglob("*") if not path.is_dir()]
    visible = [path for path in found if not any(part.startswith((".", "__MACOSX")) for part in path.parts)]
    names = sorted((path.as_posix() for path in visible if path.suffix.lower() in _SAVES), key=_natural_order)
    doubtful = [name for name in names if not _is_lost_save(folder, name)]
    skipped = {name: reason for name in doubtful if (reason := why_no_save(folder / name))}
    names = [name for name in names if name not in skipped]
    table = next((path for path in visible if str(path).lower() == "metadata.csv"), None)
    if not names and table is None:
        first = next((f"; {name}: {reason}" for name, reason in skipped.items()), "")
        raise FlatgymError(f"{folder}: the folder holds no .pkl or .mpk saves, and no metadata.csv{first}")
    for name, reason in skipped.items():
        say_once(f"skipping {folder / name}, which is no scenario ({reason})")
    if not names and table is not None:
        return open_suite(folder / table)
    keys = [_test_and_level(f"{folder.resolve().name}/{name}") for name in names]
    numbered = [key for key in keys if key is not None]
    if len(set(numbered)) < len(names):
        numbered = [(test, 0) for test in range(len(names))]
    return sorted(Entry(*key, name, folder / name) for key, name in zip(numbered, names, strict=True))


def _is_lost_save(folder: Path, name: str) -> bool:
    """An empty file that is named for a test and level is a failed copy. Skipping it would change the suite's mean."""
    path = folder / name
    return _test_and_level(name) is not None and path.is_file() and path.stat().st_size == 0


def _test_and_level(name: str) -> tuple[int, int] | None:
    if not (matches := _NUMBERED.findall(name)):
        return None
    test, level = (int(number) for number in matches[-1] if number)
    return test, level


def _natural_order(name: str) -> tuple[str, str]:
    return re.sub(r"[0-9]+", lambda number: number[0].zfill(20), name.lower()), name
