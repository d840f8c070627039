r"""Maps drawn as text, one character a cell.

- |    straight track; it is a dead end where it has one neighbour
/ \    a curve
< >    a switch on a horizontal line, spreading the way the sign opens; symmetric if nothing lies straight on
^ v    the same on a vertical line
+ #    a crossing, and a level-free crossing
*      a double slip
A-Z    straight track with a name
"""

import textwrap
from functools import partial

import numpy as np

from flatgym.core.errors import FlatgymError
from flatgym.rail.network import EAST, NORTH, OFFSETS, SOUTH, WEST, Cell, Network, transition_bit

Track = tuple[int, int]  # the two sides of a cell that it connects

_ACROSS, _UPRIGHT = (WEST, EAST), (NORTH, SOUTH)
_TRUNKS = {"<": WEST, ">": EAST, "^": NORTH, "v": SOUTH}
_TRACKS: dict[str, list[Track]] = {
    " ": [],
    "-": [_ACROSS],
    "|": [_UPRIGHT],
    "/": [(SOUTH, EAST), (NORTH, WEST)],
    "\\": [(SOUTH, WEST), (NORTH, EAST)],
    "+": [_ACROSS, _UPRIGHT],
    "#": [_ACROSS, _UPRIGHT],
    "*": [_ACROSS, _UPRIGHT, (SOUTH, EAST), (NORTH, WEST)],
    **{sign: [(trunk, side) for side in range(4) if side != trunk] for sign, trunk in _TRUNKS.items()},
    **{chr(letter): [_ACROSS, _UPRIGHT] for letter in range(ord("A"), ord("Z") + 1)},
}
_MOST_TRACKS = {"+": 2, "#": 2, "*": 4, **dict.fromkeys(_TRUNKS, 2)}


def read_drawing(drawing: str) -> tuple[Network, dict[str, Cell]]:
    """The network that a drawing shows, and its named cells."""
    lines = textwrap.dedent("\n".join(drawing.removeprefix("\ufeff").splitlines())).strip("\n").splitlines()
    signs = {
        (row, column): sign for row, line in enumerate(lines) for column, sign in enumerate(line) if not sign.isspace()
    }
    if not signs:
        raise FlatgymError("the drawing is empty")
    names: dict[str, Cell] = {}
    for cell, sign in signs.items():
        if sign not in _TRACKS:
            raise _error(cell, sign, r"is no track; use - | / \ < > ^ v + # * or a capital letter")
        if sign.isupper() and names.setdefault(sign, cell) != cell:
            raise _error(cell, sign, "names two cells")

    grid = np.zeros(np.max(list(signs), axis=0) + 1, np.uint16)
    for cell, tracks in _lay_tracks(signs).items():
        for one, other in tracks:
            grid[cell] |= transition_bit((one + 2) % 4, other) | transition_bit((other + 2) % 4, one)
    return Network(grid, [cell for cell, sign in signs.items() if sign == "#"]), names


def _lay_tracks(signs: dict[Cell, str]) -> dict[Cell, list[Track]]:
    """Start from every track that each sign may mean, and drop those that lead nowhere until none does."""
    laid = {cell: _TRACKS[sign] for cell, sign in signs.items()}

    def continues(cell: Cell, side: int) -> bool:
        return any((side + 2) % 4 in track for track in laid.get(_neighbour(cell, side), []))

    def firmness(cell: Cell, sides: list[int]) -> tuple[int, int]:
        """Names that stand side by side belong to parallel lines, unless nothing else leads to them."""
        return sum(not signs[_neighbour(cell, side)].isupper() for side in sides), len(sides)

    names_last = sorted(signs, key=lambda cell: signs[cell].isupper())
    before = None
    while laid != before:
        before = dict(laid)
        for cell in names_last:
            open_ends = [[side for side in track if continues(cell, side)] for track in laid[cell]]
            if signs[cell] in "-|" or signs[cell].isupper():
                ends = max(open_ends, key=partial(firmness, cell), default=[])
                laid[cell] = [(ends[0], ends[-1])] if ends else []  # a dead end connects a side to itself
            else:
                laid[cell] = [track for track, ends in zip(laid[cell], open_ends, strict=True) if len(ends) == 2]
    for cell, sign in signs.items():
        if len(laid[cell]) != _MOST_TRACKS.get(sign, 1):
            raise _error(cell, sign, "does not connect to its neighbours in exactly one way")
    return laid


def _neighbour(cell: Cell, side: int) -> Cell:
    return cell[0] + OFFSETS[side, 0], cell[1] + OFFSETS[side, 1]


def _error(cell: Cell, sign: str, problem: str) -> FlatgymError:
    return FlatgymError(f"drawing, row {cell[0]}, column {cell[1]}: {sign!r} {problem}")
