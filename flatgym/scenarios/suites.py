"""The built-in benchmark suites.

`flatland3` restates the settings and seeds of the 150 Flatland 3 round 2 instances from RoboEden/flatland-marl (MIT).
`vrsp2019` has the sizes, trains and step limits of Wälter's Table 25. Its city counts are inferred and its seeds are
ours, so its maps resemble his and are not his.
"""

import json
from pathlib import Path

from flatgym.scenarios.config import Scenario

Suite = dict[tuple[int, int], Scenario]  # by test and level

_FLATLAND3 = [  # width, height, trains, cities
    (30, 30, 7, 2),
    (30, 30, 10, 2),
    (30, 30, 20, 3),
    (30, 35, 50, 3),
    (35, 30, 80, 5),
    (45, 35, 80, 7),
    (40, 60, 80, 9),
    (60, 40, 80, 13),
    (60, 60, 80, 17),
    (80, 120, 100, 21),
    (100, 80, 100, 25),
    (100, 100, 200, 29),
    (150, 150, 200, 33),
    (150, 150, 400, 37),
    (158, 158, 425, 41),
]
_VRSP2019 = [  # width, height, trains, cities, step limit
    (20, 35, 50, 3, 600),
    (35, 20, 80, 5, 600),
    (35, 35, 80, 7, 720),
    (40, 60, 80, 9, 960),
    (60, 40, 80, 13, 960),
    (60, 60, 80, 17, 1120),
    (80, 120, 100, 21, 1760),
    (100, 80, 100, 25, 1600),
    (100, 100, 200, 29, 1760),
    (150, 150, 200, 33, 2560),
]


def _flatland3() -> Suite:
    seeds = json.loads(Path(__file__).with_name("flatland3_seeds.json").read_text())
    return {
        (test, level): Scenario(
            width=width,
            height=height,
            trains=trains,
            cities=cities,
            malfunction_interval=90 * {7: 6, 425: 400}.get(trains, trains),
            seed=seed,
        )
        for test, (width, height, trains, cities) in enumerate(_FLATLAND3)
        for level, seed in enumerate(seeds[test])
    }


def _vrsp2019() -> Suite:
    return {
        (test, level): Scenario(
            width=width,
            height=height,
            trains=trains,
            cities=cities,
            malfunction_interval=12000,
            step_limit=step_limit,
            seed=201900 + 10 * test + level,
        )
        for test, (width, height, trains, cities, step_limit) in enumerate(_VRSP2019)
        for level in range(2)
    }


SUITES = {"flatland3": _flatland3(), "vrsp2019": _vrsp2019()}
