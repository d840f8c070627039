"""Flatland's `metadata.csv`: a suite as a table of generator settings."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from flatgym.core.errors import FlatgymError, require
from flatgym.core.textfiles import read_text
from flatgym.scenarios.config import Scenario
from flatgym.scenarios.io import spreadsheets
from flatgym.scenarios.io.spreadsheets import parse_number, parse_seed, parse_shares, parse_truth, parse_whole
from flatgym.scenarios.suites import Suite


def _label(cell: str, column: str) -> int:
    match = re.fullmatch(r"[A-Za-z]*[_ -]?([0-9]{1,9})", cell)
    if match is None:
        raise FlatgymError(f"{column} must look like Test_0 or Level_0, not {cell[:40]!r}")
    return int(match[1])


def _real(cell: str, column: str) -> float:
    return float(parse_number(cell, column))


_COLUMNS: dict[str, tuple[str, Callable[[str, str], Any]]] = {  # the setting that each gives, and its parser
    "test_id": ("test", _label),
    "env_id": ("level", _label),
    "n_agents": ("trains", parse_whole),
    "x_dim": ("width", parse_whole),
    "y_dim": ("height", parse_whole),
    "n_cities": ("cities", parse_whole),
    "seed": ("seed", parse_seed),
    "random_seed": ("seed", parse_seed),
    "max_rail_pairs_in_city": ("rail_pairs_in_city", parse_whole),
    "max_rails_between_cities": ("rails_between_cities", parse_whole),
    "grid_mode": ("grid_mode", parse_truth),
    "malfunction_duration_min": ("shortest", parse_whole),
    "malfunction_duration_max": ("longest", parse_whole),
    "malfunction_interval": ("malfunction_interval", _real),
    "speed_ratios": ("speeds", parse_shares),
    "max_steps": ("step_limit", lambda cell, column: parse_whole(cell, column) if cell else None),
    "p_level_free": ("level_free_share", _real),
    "line_length": ("intermediate_stops", lambda cell, column: parse_whole(cell, column) - 2),
}
_IGNORED = ("n_envs_run",)
_REQUIRED = ("test_id", "env_id", "n_agents", "x_dim", "y_dim", "n_cities", "seed")


def read_metadata(path: Path) -> Suite:
    text = read_text(path)
    suite: Suite = {}
    try:
        for line, row in spreadsheets.read_rows(text, [*_COLUMNS, *_IGNORED]):
            _require_columns(row)
            try:
                key, scenario = _read_row(row)
                require(key not in suite, "each test and level", f"Test_{key[0]}, Level_{key[1]} again", "listed once")
            except FlatgymError as error:
                raise FlatgymError(f"line {line}: {error}") from None
            suite[key] = scenario
        if not suite:
            raise FlatgymError("the table has no rows")
        _refuse_zeroed_seeds([str(scenario.seed) for scenario in suite.values()])
    except FlatgymError as error:
        raise FlatgymError(f"{path}: {error}") from None
    return suite


def _require_columns(row: dict[str, str]) -> None:
    given = {_COLUMNS[column][0] for column in row if column in _COLUMNS}
    if absent := [column for column in _REQUIRED if _COLUMNS[column][0] not in given]:
        raise FlatgymError(f"the table has no column {', '.join(absent)}")


def _read_row(row: dict[str, str]) -> tuple[tuple[int, int], Scenario]:
    settings: dict[str, Any] = {}
    for column, (setting, parse) in _COLUMNS.items():
        if column in row:
            value = parse(row[column], column)
            require(settings.setdefault(setting, value) == value, column, value, f"the same as {setting}")
    shortest, longest = Scenario.malfunction_duration
    duration = settings.pop("shortest", shortest), settings.pop("longest", longest)
    return (settings.pop("test"), settings.pop("level")), Scenario(malfunction_duration=duration, **settings)


def _refuse_zeroed_seeds(seeds: list[str]) -> None:
    """A spreadsheet turns the last digits of every long seed into zeros. One seed may end so by chance, but not all."""
    tails = "".join(seed[spreadsheets.SPREADSHEET_DIGITS :] for seed in seeds)
    longest = max(seeds, key=len)
    is_round_on_purpose = len(longest.rstrip("0")) < spreadsheets.SPREADSHEET_DIGITS // 3
    if len(tails) >= 3 and not tails.strip("0") and not is_round_on_purpose:
        raise spreadsheets.rounded_seed(longest)
