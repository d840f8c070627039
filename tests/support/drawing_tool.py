"""A small file as Flatland's drawing tool writes it."""

import json

from flatgym.rail.drawing import read_drawing

EAST, WEST = 1, 3


def drawing():
    """A line with the stations A, B and C in columns 1, 6 and 12. One train calls at B, and one runs through."""
    grid = read_drawing("-A----B-----C-")[0].grid
    return {
        "gridDimensions": {"rows": 1, "cols": 14, "cellSize": 12},
        "grid": grid.tolist(),
        "overpasses": [],
        "stations": [{"id": station, "r": 0, "c": column} for station, column in ((1, 1), (2, 6), (5, 12))],
        "lines": [{"id": 1, "name": "Zürich", "stationIds": [1, 2, 5]}],
        "flatlandLine": {
            "agent_positions": [[[[0, 1]], [[0, 6]], [[0, 12]]], [[[0, 12]]]],
            "agent_directions": [[[EAST], [EAST]], [[WEST]]],
            "agent_targets": [[0, 12], [0, 1]],
            "agent_speeds": [1, 0.6],
        },
        "flatlandTimetable": {
            "earliest_departures": [[0, 10, None], [20, None]],
            "latest_arrivals": [[None, 8, 18], [None, 45]],
            "max_episode_steps": 90,
        },
    }


def written(folder, content=None, encoding="utf-8"):
    path = folder / "railway.json"
    path.write_text(json.dumps(drawing() if content is None else content, indent=1, ensure_ascii=False), encoding)
    return path
