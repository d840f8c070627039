"""The H-shaped model of two trains and the track that they share (Kopacz et al. III-B).

The paper's formulas 1 to 4 give the sum of the times at which the trains clear the section, for either order and either
direction. Each is the sum with no conflict plus the second train's delay, which is all that tells the orders apart.
docs/observations.md says how these differ from the printed ones.
"""

from typing import NamedTuple

from flatgym.core.jit import inline


class Approach(NamedTuple):
    enters: float  # the section, in steps from now, if nothing is in its way: d / v in the paper
    pace: float  # steps for a cell: 1 / v


@inline
def delay_of_second(first: Approach, second: Approach, length: int, opposite: bool) -> float:
    """Steps that a train loses by letting the other go first through a section of `length` cells."""
    free_at = first.enters + length * first.pace
    if not opposite:  # it may follow at once if it is the slower, and otherwise catches up in the last cell
        free_at = max(first.enters + first.pace, free_at - (length - 1) * second.pace)
    return max(free_at - second.enters, 0.0)
