"""Trains out of a save. Flatland has saved them as tuples in three layouts:

agents_static     start, heading, target, and then perhaps moving, speed data, malfunction data
agents, to 2.2    start, heading, present heading, target, moving, speed data, ...
agents, from 3    start, heading, present heading, target, moving, departure, arrival, ..., speed counter, ...,
                  and from 4 on, waypoints with their departures and arrivals
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from flatgym.core.errors import FlatgymError
from flatgym.core.jit import NONE, UNREACHABLE
from flatgym.rail.network import Cell, Network
from flatgym.scenarios.config import MAX_SIDE, MAX_STOPS
from flatgym.scenarios.generation import exact_speed
from flatgym.scenarios.instance import DONE, MOVING, Stop, Train, TrainState, read_time
from flatgym.scenarios.io.saved_values import heading, items, member, number, whole
from flatgym.scenarios.io.unpacking import from_numpy, kind_of

_HEADING, _TARGET, _DEPARTURE, _ARRIVAL, _CELL, _ARRIVED_AT, _LAST_CELL = 2, 3, 5, 6, 8, 9, 11
_SPEED_COUNTER, _STATE_MACHINE, _MALFUNCTION_HANDLER = 12, 14, 15
_WAYPOINTS, _DEPARTURES, _ARRIVALS = 16, 17, 18
_STATES = ("waiting", "ready_to_depart", "malfunction_off_map", "moving", "stopped", "malfunction", "done")
_MOST_FIELDS = 64
_MOST_PLATFORMS = 256  # of one stop or target


def read_train(network: Network, saved: Any, is_static: bool) -> Train:
    """A train as it stood before its episode. With no timetable, it may leave at once and is never due."""
    fields = list(items(saved, "its fields", _MOST_FIELDS))
    if is_static:
        fields.insert(2, None)
    fields += [None] * (_MOST_FIELDS - len(fields))
    calls = [] if fields[_WAYPOINTS] is None else items(fields[_WAYPOINTS], "its stops", MAX_STOPS + 2)
    targets = _nodes(network, _platforms(calls[-1]) if calls else _targets(fields[_TARGET]), any_heading=True)
    if not targets:
        raise FlatgymError("its target is not on a track")
    windows = zip(*((fields[column] or ())[1:-1] for column in (_DEPARTURES, _ARRIVALS)), strict=False)
    stops = tuple(
        Stop(_nodes(network, _platforms(call), any_heading=False), _time(leaves, 0), _time(due, UNREACHABLE))
        for call, (leaves, due) in zip(calls[1:-1], windows, strict=False)
    )
    speed, top_speed = _speeds(fields)
    has_timetable = not is_static and not isinstance(fields[_DEPARTURE], dict)
    window = (_time(fields[_DEPARTURE], 0), _time(fields[_ARRIVAL], UNREACHABLE)) if has_timetable else (0, UNREACHABLE)
    start = read_cell(network, fields[0]), heading(fields[1])
    return Train(start, targets, top_speed, *window, stops, None if speed == top_speed else speed)


def read_state(network: Network, saved: Any) -> TrainState:
    """A train as it stood when it was saved."""
    fields = items(saved, "its fields", _MOST_FIELDS)
    if len(fields) <= _MALFUNCTION_HANDLER or kind_of(fields[_STATE_MACHINE]) != "TrainStateMachine":
        raise FlatgymError("its trains are saved in an old layout, whose states flatland-rl no longer reads")
    counter, machine, handler = (fields[at].state for at in (_SPEED_COUNTER, _STATE_MACHINE, _MALFUNCTION_HANDLER))
    state, node = member(machine["_state"], "a train's state", _STATES), NONE
    if MOVING <= state < DONE:
        node = network.node((read_cell(network, fields[_CELL]), heading(fields[_HEADING])))
    if "counter" in counter:  # steps in the cell, at a constant speed
        progress = whole(counter["counter"], "a train's progress") * _speeds(fields)[1]
    else:
        progress = _exact(number(counter["distance"], "a train's progress", 0, 1))
    repair = whole(handler["_malfunction_down_counter"], "a train's repair time", 0, UNREACHABLE)
    breakdowns = whole(handler["num_malfunctions"], "a train's malfunctions", 0, UNREACHABLE)
    arrival = whole(fields[_ARRIVED_AT], "a train's arrival", 0, UNREACHABLE) if state == DONE else NONE
    return TrainState(state, node, progress, repair, breakdowns, arrival)


def has_moved(saved: Any) -> bool:
    """Older saves do not hold the time, so this is the only sign that their episode had begun."""
    fields = items(saved, "a train's fields", _MOST_FIELDS)
    return len(fields) > _LAST_CELL and fields[_LAST_CELL] is not None


def read_cell(network: Network, saved: Any) -> Cell:
    (row, column), (height, width) = items(saved, "a cell's coordinates", 2), network.grid.shape
    return whole(row, "a row", 0, height - 1), whole(column, "a column", 0, width - 1)


def _time(saved: Any, default: int) -> int:
    return read_time(None if saved is None else number(saved, "a time", -UNREACHABLE), default)


def _speeds(fields: Sequence[Any]) -> tuple[Fraction, Fraction]:
    """The present speed and the top speed."""
    for field in fields:
        data = field.state if kind_of(field) == "SpeedCounter" else field
        if isinstance(data, dict) and (speed := data.get("_speed", data.get("speed"))) is not None:
            top_speed = _exact(number(data.get("max_speed", speed), "its top speed", 1e-6, 1))
            return min(_exact(number(speed, "its speed", 0, 1)), top_speed), top_speed
    return Fraction(1), Fraction(1)


def _exact(speed: float | Fraction) -> Fraction:
    exact = exact_speed(speed) if speed > 1e-8 else Fraction(0)
    if exact.denominator > 10**18:
        raise FlatgymError(f"its speed of {float(speed)} is too fine a fraction")
    return exact


def _targets(saved: Any) -> Sequence[Any]:
    """Older saves give one cell, and newer ones cells with headings."""
    places = items(saved, "its targets", _MOST_PLATFORMS)
    is_one_cell = len(places) == 2 and isinstance(from_numpy(places[0]), int | float)
    return [(places, None)] if is_one_cell else places


def _platforms(call: Any) -> Sequence[Any]:
    """Older saves give one waypoint, and newer ones a list of alternatives."""
    places = []
    for waypoint in [call] if kind_of(call) == "Waypoint" else items(call, "its platforms", _MOST_PLATFORMS):
        saved = waypoint.state or waypoint.arguments
        places.append((saved["position"], saved["direction"]) if isinstance(saved, dict) else saved)
    return places


def _nodes(network: Network, places: Sequence[Any], any_heading: bool) -> tuple[int, ...]:
    """As in Flatland, a target with no heading is reached with any, and a stop with none is never served."""
    found: set[int] = set()
    for saved_cell, way in places:
        row, column = (whole(part, "a coordinate", -MAX_SIDE, MAX_SIDE) for part in items(saved_cell, "a cell", 2))
        if way is not None:
            found.add(network.node(((row, column), heading(way))))
        elif any_heading:
            found.update(network.nodes_in((row, column)))
    return tuple(sorted(found - {NONE}))
