"""What the tests of planners, rules and masks have in common."""

from fractions import Fraction

from flatgym.agents.policy import play
from flatgym.agents.registry import new_policy
from flatgym.engines.engine import new_engine
from flatgym.rail.drawing import read_drawing
from flatgym.rail.network import EAST, NORTH, SOUTH, WEST
from flatgym.scenarios.instance import Instance, Train

TIMETABLED = {"intermediate_stops": 1, "level_free_share": 0.5, "speeds": {1.0: 0.4, 0.8: 0.3, 0.6: 0.3}}
RING = r"""
  /-\
  | |
-A>-/
"""


def arrivals(instance, name, engine="compiled", **options):
    """When each train arrives under a policy, or -1."""
    engine = new_engine(instance, engine)
    play(new_policy(name, **options), engine)
    return engine.world.trains["arrival"].tolist()


def ring_trap():
    """Eight slow trains fill a ring, and train 0 waits at its entrance before they can move."""
    network, names = read_drawing(RING)
    cells = [(2, 2), (2, 3), (2, 4), (1, 4), (0, 4), (0, 3), (0, 2), (1, 2)]
    headings = [SOUTH, EAST, EAST, NORTH, NORTH, WEST, WEST, SOUTH]
    outsider = Train((names["A"], EAST), network.nodes_in(cells[1]), Fraction(1), earliest_departure=2)
    ring = [
        Train((cell, heading), network.nodes_in(cells[(index + 3) % 8]), Fraction(1, 4))
        for index, (cell, heading) in enumerate(zip(cells, headings, strict=True))
    ]
    return Instance(network, (outsider, *ring), 40)
