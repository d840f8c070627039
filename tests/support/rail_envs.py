"""Plain Flatland environments, built with none of flatgym's code."""

import warnings
from fractions import Fraction
from itertools import product

import numpy as np
from flatland.core.effects_generator import make_multi_effects_generator
from flatland.core.env_observation_builder import DummyObservationBuilder
from flatland.envs import malfunction_effects_generators as effects
from flatland.envs.grid.rail_env_grid import RailEnvTransitions
from flatland.envs.line_generators import sparse_line_generator
from flatland.envs.malfunction_generators import MalfunctionParameters, ParamMalfunctionGen
from flatland.envs.rail_env import RailEnv
from flatland.envs.rail_generators import sparse_rail_generator
from flatland.envs.rail_grid_transition_map import RailGridTransitionMap
from flatland.envs.rail_trainrun_data_structures import Waypoint
from flatland.envs.timetable_utils import Line, Timetable

CELL_TYPES = sorted(set(RailEnvTransitions().transitions_all) - {0})
CROSSING = 0b1000_0100_0010_0001
STEPS = [(-1, 0), (0, 1), (1, 0), (0, -1)]
SPEEDS = [Fraction(1)] * 5 + [Fraction(*pair) for pair in [(1, 2), (1, 3), (1, 4), (4, 5), (3, 5), (7, 10)]]


def headings_of(cell_type):
    return [heading for heading in range(4) if cell_type >> (12 - 4 * heading) & 15]


def sparse_env(seed=1, *, trains=5, size=25, cities=2, stops=0, level_free=0.0, rate=0.02, kind=RailEnv, **options):
    """A RailEnv from Flatland's own generators, not yet reset."""
    return kind(
        size,
        size,
        rail_generator=sparse_rail_generator(max_num_cities=cities, p_level_free=level_free),
        line_generator=sparse_line_generator({1.0: 0.4, 0.8: 0.2, 0.6: 0.2, 0.33: 0.2}, line_length=stops + 2),
        number_of_agents=trains,
        malfunction_generator=ParamMalfunctionGen(MalfunctionParameters(rate, 1, 6)),
        random_seed=seed,
        **{"obs_builder_object": DummyObservationBuilder(), **options},
    )


def reset(env):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # fewer cities than asked for may fit
        env.reset()
    return env


def tangle_env(random, tangles=1, **options):
    """Small, crowded maps of every cell type, one below the other, with random lines, stops and timetables."""
    grid, lines, bridges = np.zeros((8 * tangles, 8), np.uint16), [], set()
    for top in range(0, len(grid), 8):
        height, width = random.integers(3, 8, 2)
        grid[top : top + height, :width] = _tangle(random, height, width)
        cells = product(range(top, top + height), range(width))
        places = [(cell, heading) for cell in cells for heading in headings_of(grid[cell])]
        lines += [_line(random, places) for _ in range(random.integers(2, 20))]
        bridges |= {cell for cell, _ in places if grid[cell] == CROSSING and random.random() < 0.7}
    speeds = [SPEEDS[index] for index in random.integers(len(SPEEDS), size=len(lines))]
    return _fixed_env(random, grid[: top + height, : 8 if top else width], bridges, lines, speeds, 20, **options)


def ring_env(random, **options):
    """A loop of four cells, nearly always full, with a spur from which outsiders ask for one of them."""
    grid = np.array([[0, 16386, 4608], [4, 1097, 2064]], np.uint16)
    loop = [((0, 1), 0), ((0, 2), 1), ((1, 2), 2), ((1, 1), 3)]
    starts = loop + [((1, 0), 3)] * random.integers(2)
    lines = [[[Waypoint(*starts[index])], [Waypoint((1, 0), None)]] for index in random.permutation(len(starts))]
    return _fixed_env(random, grid, set(), lines, [Fraction(1)] * len(lines), latest_start=1, **options)


def delays_at_stops(random):
    return effects.IntermediateStopMalfunctionEffectsGenerator(*_process(random), int(random.integers(15)))


def conditional_malfunctions(random):
    """One or two effects, with any of Flatland's conditions."""

    def one():
        start, end = sorted(random.integers(80, size=2).tolist())
        cells = [tuple(cell) for cell in random.integers(8, size=(30, 2)).tolist()]
        at_stops = effects.condition_stopped_intermediate_and_range(start, end)
        in_cells = effects.condition_stopped_cells_and_range(start // 2, end + 10, cells)
        either = effects.make_multi_malfunction_condition([at_stops, in_cells])
        condition = [None, effects.on_map_state_condition, at_stops, in_cells, either][random.integers(5)]
        earliest, most = (int(random.integers(25)) if random.random() < 0.5 else None for _ in range(2))
        return effects.ConditionalMalfunctionEffectsGenerator(*_process(random), earliest, most, condition)

    return make_multi_effects_generator(*(one() for _ in range(random.integers(1, 3))))


def _process(random):
    shortest = int(random.integers(3))
    return float(random.choice([0.03, 0.3])), shortest, shortest + int(random.integers(6))


def _line(random, places):
    def anywhere():
        return Waypoint(*places[random.integers(len(places))])

    start = anywhere()
    if random.random() < 0.05:  # perhaps a heading that the cell lacks
        start = Waypoint(start.position, random.integers(4))
    stops = [[anywhere() for _ in range(random.integers(1, 12))] for _ in range(random.integers(3))]
    return [[start], *stops, [Waypoint(anywhere().position, None)]]


def _tangle(random, height, width):
    """Join most neighbours, and give each cell any type that has just those sides. A few cells do not fit."""
    joined = {cell: set() for cell in product(range(height), range(width))}
    for (row, column), side in product(joined, (1, 2)):
        neighbour = row + STEPS[side][0], column + STEPS[side][1]
        if neighbour in joined and (random.random() < 0.75 or (row, column) == (0, 0)):
            joined[row, column].add(side)
            joined[neighbour].add((side + 2) % 4)
    grid = np.zeros((height, width), np.uint16)
    for cell, sides in joined.items():
        fitting = [kind for kind in CELL_TYPES if {(heading + 2) % 4 for heading in headings_of(kind)} == sides]
        fitting += [CROSSING] * 3 * (CROSSING in fitting)
        grid[cell] = random.choice(CELL_TYPES if random.random() < 0.02 else fitting or [0])
    return grid


def _fixed_env(random, grid, bridges, lines, speeds, latest_start, **options):
    limit = int(random.integers(30, 90))
    departures = [[int(random.integers(latest_start)), *random.integers(40, size=len(line) - 1)] for line in lines]
    arrivals = [random.integers(limit, size=len(line)).tolist() for line in lines]
    height, width = grid.shape
    rail = RailGridTransitionMap(width, height, grid=grid)
    env = RailEnv(
        width,
        height,
        rail_generator=lambda *_: (rail, {"level_free_positions": bridges}),
        line_generator=lambda *_: Line(dict(enumerate(lines)), speeds),
        timetable_generator=lambda *_: Timetable(departures, arrivals, limit),
        number_of_agents=len(lines),
        obs_builder_object=DummyObservationBuilder(),
        malfunction_generator=ParamMalfunctionGen(MalfunctionParameters(random.choice([0, 0.01, 0.08]), 0, 4)),
        random_seed=int(random.integers(2**32)),
        **options,
    )
    return reset(env)
