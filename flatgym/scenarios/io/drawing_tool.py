"""The JSON of Flatland's drawing tool: a map, its stations and, once lines have been drawn, a timetable."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from flatgym.core.errors import FlatgymError, require
from flatgym.core.jit import NONE, UNREACHABLE
from flatgym.core.textfiles import read_text
from flatgym.rail.network import Cell, Network
from flatgym.scenarios.config import MAX_SIDE, MAX_STEPS, MAX_STOPS, MAX_TRAINS
from flatgym.scenarios.generation import exact_speed
from flatgym.scenarios.instance import Instance, Stop, Train
from flatgym.scenarios.support import find_obstacle

_MAX_PLATFORMS = 256  # of one stop
_MAX_STATION_CELLS = 4096

_Coordinate = Annotated[int, Field(ge=0, lt=MAX_SIDE)]
_Cell = tuple[_Coordinate, _Coordinate]
_Row = Annotated[list[Annotated[int, Field(ge=0, lt=2**16)]], Field(max_length=MAX_SIDE)]
_Platforms = Annotated[list[_Cell], Field(min_length=1, max_length=_MAX_PLATFORMS)]
_Headings = list[Annotated[int, Field(ge=0, le=3)]]
_Times = list[Annotated[int, Field(ge=0, lt=UNREACHABLE)] | None]
_Speed = Annotated[float, Field(ge=0.01, le=1)]


class _Dimensions(BaseModel):
    rows: int
    cols: int


class _Platform(BaseModel):
    id: int | str  # of its station
    r: _Coordinate
    c: _Coordinate


class _Lines(BaseModel):
    """Each list has an entry for each train. Positions and directions are those of its start and its stops."""

    agent_positions: list[list[_Platforms]]
    agent_directions: list[Annotated[list[_Headings], Field(min_length=1, max_length=MAX_STOPS + 1)]]
    agent_targets: Annotated[list[_Cell], Field(max_length=MAX_TRAINS)]
    agent_speeds: list[_Speed]


class _Timetable(BaseModel):
    """Each train's times are those of its start, its stops and its target."""

    earliest_departures: list[_Times]
    latest_arrivals: list[_Times]
    max_episode_steps: Annotated[int, Field(ge=0, le=MAX_STEPS)] | None


class _File(BaseModel):
    """The fields that are read, under the tool's names. The rest are the tool's own notes."""

    gridDimensions: _Dimensions | None = None
    grid: Annotated[list[_Row], Field(min_length=1, max_length=MAX_SIDE)]
    overpasses: list[_Cell] = []
    stations: Annotated[list[_Platform], Field(max_length=_MAX_STATION_CELLS)] = []
    flatlandLine: _Lines | None = None
    flatlandTimetable: _Timetable | None = None


class Drawing(NamedTuple):
    network: Network
    stations: list[list[Cell]]  # each station's platforms
    instance: Instance | None  # if it has trains


def read_drawing_tool(path: Path) -> Drawing:
    text = read_text(path)
    try:
        file = _File.model_validate_json(text)
        network = _network(file)
        return Drawing(network, _stations(file, network), _instance(file, network))
    except ValidationError as error:
        raise FlatgymError(f"{path}: {_first_fault(error)}") from None
    except FlatgymError as error:
        raise FlatgymError(f"{path}: {error}") from None


def drawn_instance(path: Path) -> Instance:
    """The file's own trains and timetable. The tool draws no malfunctions."""
    if (instance := read_drawing_tool(path).instance) is None:
        raise FlatgymError(f"{path}: flatlandLine holds no trains; flatgym.Timetables draws some on this map")
    return instance


def _first_fault(error: ValidationError) -> str:
    fault = error.errors()[0]
    field = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"]).lstrip(".")
    if fault["type"] == "missing":
        return f"{field} is missing"
    if not field:
        return f"not a file of Flatland's drawing tool: {fault['msg']}"
    shown = "" if isinstance(fault["input"], list | dict) else f"; it is {fault['input']!r:.40}"
    return f"{field}: {fault['msg']}{shown}"


def _network(file: _File) -> Network:
    size = file.gridDimensions or _Dimensions(rows=len(file.grid), cols=len(file.grid[0]))
    require(len(file.grid) == size.rows, "gridDimensions.rows", size.rows, f"{len(file.grid)}, the rows of grid")
    for index, row in enumerate(file.grid):
        expectation = f"{size.cols}, as {'gridDimensions.cols says' if file.gridDimensions else 'that of grid[0]'}"
        require(len(row) == size.cols, f"the length of grid[{index}]", len(row), expectation)
    if not np.any(file.grid):
        raise FlatgymError("grid holds no track")
    for index, (row_index, column) in enumerate(file.overpasses):
        require(row_index < size.rows and column < size.cols, f"overpasses[{index}]", (row_index, column), "on the map")
    return Network(np.array(file.grid), file.overpasses)


def _stations(file: _File, network: Network) -> list[list[Cell]]:
    stations: dict[int | str, list[Cell]] = {}
    for index, platform in enumerate(file.stations):
        _nodes_in(network, cell := (platform.r, platform.c), f"stations[{index}]")
        stations.setdefault(platform.id, []).append(cell)
    return list(stations.values())


def _instance(file: _File, network: Network) -> Instance | None:
    lines, timetable = file.flatlandLine, file.flatlandTimetable
    if lines is None or not any(dict(lines).values()):
        return None
    if timetable is None:
        raise FlatgymError("flatlandTimetable is missing")
    count = len(lines.agent_positions)
    for part, fields in (("flatlandLine", lines), ("flatlandTimetable", timetable)):
        for name, value in fields:
            if isinstance(value, list):
                expectation = f"{count}, one for each train of flatlandLine.agent_positions"
                require(len(value) == count, f"the length of {part}.{name}", len(value), expectation)
    limit = timetable.max_episode_steps or 0
    require(limit > 0, "flatlandTimetable.max_episode_steps", timetable.max_episode_steps, "1 or more")
    trains = tuple(_train(network, lines, timetable, train, limit) for train in range(count))
    instance = Instance(network, trains, limit)
    return replace(instance, unsupported=find_obstacle(instance))


def _train(network: Network, lines: _Lines, timetable: _Timetable, train: int, limit: int) -> Train:
    calls, listed = len(lines.agent_directions[train]), len(lines.agent_positions[train])
    expectation = f"{calls}, as that of agent_directions[{train}], or one more with the target"
    require(listed - calls in (0, 1), f"the length of flatlandLine.agent_positions[{train}]", listed, expectation)
    departures, arrivals = timetable.earliest_departures[train], timetable.latest_arrivals[train]
    for name, times in (("earliest_departures", departures), ("latest_arrivals", arrivals)):
        expectation = f"{calls + 1}, for the train's start, stops and target"
        require(len(times) == calls + 1, f"the length of flatlandTimetable.{name}[{train}]", len(times), expectation)

    (start, *_), *platforms = (_platforms(network, lines, train, call) for call in range(calls))
    stops = tuple(
        Stop(tuple(sorted(set(nodes))), leaves or 0, UNREACHABLE if due is None else due)
        for nodes, leaves, due in zip(platforms, departures[1:], arrivals[1:], strict=False)
    )
    targets = _nodes_in(network, lines.agent_targets[train], f"flatlandLine.agent_targets[{train}]")
    due = limit if arrivals[-1] is None else arrivals[-1]
    return Train(network.place(start), targets, exact_speed(lines.agent_speeds[train]), departures[0] or 0, due, stops)


def _platforms(network: Network, lines: _Lines, train: int, call: int) -> list[int]:
    """As in Flatland, a platform whose track lacks the heading can never serve the stop."""
    cells, headings = lines.agent_positions[train][call], lines.agent_directions[train][call]
    field = f"flatlandLine.agent_directions[{train}][{call}]"
    require(
        len(headings) == len(cells), f"the length of {field}", len(headings), f"{len(cells)}, one for each position"
    )
    for index, cell in enumerate(cells):
        _nodes_in(network, cell, f"flatlandLine.agent_positions[{train}][{call}][{index}]")
    nodes = [node for place in zip(cells, headings, strict=True) if (node := network.node(place)) != NONE]
    require(nodes, field, headings, "along the track")
    return nodes


def _nodes_in(network: Network, cell: Cell, field: str) -> tuple[int, ...]:
    nodes = network.nodes_in(cell)
    require(nodes, field, cell, "on a track")
    return nodes
