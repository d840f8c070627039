"""What kind of timetables to draw, in Python or in a TOML file."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Real
from pathlib import Path
from typing import Any

from flatgym.core.checks import is_whole, require_flag
from flatgym.core.errors import FlatgymError, pick, require
from flatgym.core.textfiles import read_toml
from flatgym.scenarios.config import MAX_STEPS, MAX_STOPS, MAX_TRAINS, Scenario
from flatgym.scenarios.suites import SUITES

PREFIX = "timetables:"  # before a map's name, it stands for `Timetables(map)`
FORMAT = 1  # of the TOML file
SPLITS = ("training", "validation", "evaluation")
MAX_LINES = 1000
MAX_KINDS = 1000  # in one file
MAX_INTERVAL = 10**9

_OR_PAIR = "or a pair of the least and the most"
_WHOLE_RANGES = {
    "trains": (1, MAX_TRAINS),
    "lines": (1, MAX_LINES),
    "stops": (0, MAX_STOPS),
    "period": (0, MAX_STEPS),
    "dwell": (0, 1000),
    "malfunction_duration": (0, MAX_STEPS),
    "delay_duration": (0, MAX_STEPS),
}


@dataclass(frozen=True)
class Timetables:
    """A scenario in which every episode has new lines, a new periodic timetable and new disruptions, on one map.

    A line runs between two stations by the shortest way, and calls at some of the stations that it passes. Its trains
    leave one period apart, and may serve a stop at any platform that faces their way. The step limit is twice the last
    scheduled arrival.

    Where an argument takes a pair, that is a range with both ends included, and a value is drawn from it.

    Args:
        map: A JSON file of Flatland's drawing tool, a save, a RailEnv, or generated maps: a `Scenario` or a name such
            as `flatland3/4`. The stations of a save or a RailEnv are where its own trains start, stop and end.
        trains: The trains of an episode, shared evenly among its lines. A number or a pair.
        lines: The lines of an episode. A number or a pair.
        stops: The intermediate stops of a line. A number or a pair. A map with few stations may give fewer.
        period: The steps between two trains of a line. A number or a pair. With 0, all trains may leave at once.
        speeds: Each line has one of these top speeds, in cells a step.
        slack: The scheduled time between two calls, as a multiple of the least possible. A number or a pair.
        dwell: The steps between the scheduled arrival at a stop and the departure. A number or a pair.
        malfunction_interval: The mean steps between one train's breakdowns; 0 for none. A number or a pair.
        malfunction_duration: The shortest and the longest repair.
        delay_interval: The mean steps that a train stands at its stops for each delay; 0 for none. A number or a pair.
        delay_duration: The shortest and the longest delay.
        own_timetable: Keep the trains, timetable and step limit that came with the map, and draw only disruptions.
        split: `training`, `validation` or `evaluation`. No seed of one gives an episode of another.
    """

    map: Any
    _: KW_ONLY
    trains: int | tuple[int, int] = 40
    lines: int | tuple[int, int] = 8
    stops: int | tuple[int, int] = (1, 5)
    period: int | tuple[int, int] = (45, 60)
    speeds: tuple[float, ...] = (1.0, 0.8, 0.6, 0.5)
    slack: float | tuple[float, float] = (1.1, 1.5)
    dwell: int | tuple[int, int] = 2
    malfunction_interval: float | tuple[float, float] = 540
    malfunction_duration: tuple[int, int] = (20, 50)
    delay_interval: float | tuple[float, float] = 10
    delay_duration: tuple[int, int] = (2, 5)
    own_timetable: bool = False
    split: str = "training"

    def __post_init__(self) -> None:
        for name, (low, high) in _WHOLE_RANGES.items():
            expectation = f"a whole number from {low} to {high}, {_OR_PAIR}"
            require(_is_range(value := getattr(self, name), is_whole, low, high), name, value, expectation)
        require(_is_range(self.slack, _is_number, 1, 10), "slack", self.slack, f"a number from 1 to 10, {_OR_PAIR}")
        are_speeds = isinstance(self.speeds, list | tuple) and all(
            _is_number(n) and 0.01 <= n <= 1 for n in self.speeds
        )
        require(are_speeds and self.speeds, "speeds", self.speeds, "a list of speeds from 0.01 to 1")
        for name in ("malfunction_interval", "delay_interval"):
            value = getattr(self, name)
            is_valid = _is_range(value, _is_number, 1, MAX_INTERVAL) or _is_range(value, _is_number, 0, 0)
            require(is_valid, name, value, f"0 for none, or a number from 1 to {MAX_INTERVAL}, {_OR_PAIR}")
        require_flag("own_timetable", self.own_timetable)
        pick(dict.fromkeys(SPLITS), self.split, "split")
        runs = math.ceil(span(self.trains)[1] / span(self.lines)[0])
        most = MAX_STEPS // 4 // runs
        require(span(self.period)[1] <= most, "period", self.period, f"at most {most} with {runs} trains on a line")


def span(value: Any) -> tuple:
    """A number or a pair, as a pair."""
    return tuple(value) if isinstance(value, list | tuple) else (value, value)


def read_timetables(path: Path) -> list[Timetables]:
    """A file's kinds of episodes. Each `[[kind]]` table changes some of the settings above it."""
    settings = read_toml(path)
    try:
        version = settings.pop("format", FORMAT)
        require(is_whole(version) and version == FORMAT, "format", version, f"{FORMAT} in this release of flatgym")
        kinds = settings.pop("kind", [{}])
        are_tables = isinstance(kinds, list) and all(isinstance(kind, dict) for kind in kinds)
        if not (are_tables and 0 < len(kinds) <= MAX_KINDS):
            raise FlatgymError(f"kind must be from 1 to {MAX_KINDS} tables, each headed [[kind]]")
        if (railway := settings.pop("map", None)) is None:
            raise FlatgymError('map is missing; put a line such as map = "railway.json" above the first table')
        for keys, own in ((settings, ("format", "map", "kind")), *((kind, ()) for kind in kinds)):
            _check_keys(keys, Timetables, own, without=("map", "split"))
        railway = _read_map(railway, path.parent)
        return [Timetables(railway, **(settings | kind)) for kind in kinds]
    except FlatgymError as error:
        raise FlatgymError(f"{path}: {error}") from None


def _read_map(value: Any, folder: Path) -> Any:
    if isinstance(value, dict):
        _check_keys(value, Scenario, (), without=("speeds",))
        return Scenario(**value)
    require(isinstance(value, str) and value, "map", value, "a file, a name such as flatland3/4, or a table")
    if value.split("/")[0] in SUITES and not Path(value).suffix:
        return value
    require(not value.lower().endswith(".toml"), "map", value, "a JSON file or a save")
    return folder / Path(value.replace("\\", "/")).expanduser()


def _check_keys(table: dict[str, Any], settings: type, own: tuple[str, ...], without: tuple[str, ...]) -> None:
    known = dict.fromkeys([*own, *(field.name for field in fields(settings) if field.name not in without)])
    for key in table:
        pick(known, key, "key")


def _is_range(value: Any, is_kind: Callable[[Any], bool], low: float, high: float) -> bool:
    ends = span(value)
    return len(ends) == 2 and all(map(is_kind, ends)) and low <= ends[0] <= ends[1] <= high


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
