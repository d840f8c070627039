"""A world as terminal text, two characters a cell. Every sign differs without its colour too."""

from collections.abc import Iterable

from flatgym.engines.world import World
from flatgym.rail.network import EAST, Cell, Network
from flatgym.rendering import scene
from flatgym.rendering.scene import Piece, Status
from flatgym.routing.routes import DispatchState

_LIGHT, _HEAVY = " ╵╶└╷│┌├╴┘─┴┐┤┬┼", " ╹╺┗╻┃┏┣╸┛━┻┓┫┳╋"  # by a bit for each side: north, east, south, west
_GREY, _CYAN, _GREEN = "90", "36", "1;32"
_TRAINS = {  # a sign for each heading, and a colour
    Status.RUNNING: ("▲►▼◄", "1;34"),
    Status.HALTED: ("△▷▽◁", "1"),
    Status.BROKEN_DOWN: ("!!!!", "1;30;43"),
    Status.DEADLOCKED: ("XXXX", "1;37;41"),
    Status.READY: ("++++", "1;35"),
}


class TextRenderer:
    def __init__(self, network: Network) -> None:
        self.rows = [[" "] * 2 * network.grid.shape[1] for _ in network.grid]
        _lay(self.rows, scene.pieces(network), _LIGHT, _GREY)
        for row, column in network.level_free:
            self.rows[row][2 * column] = _tint("╫", _GREY)

    def write(self, world: World, dispatch: DispatchState | None = None) -> str:
        rows = [row.copy() for row in self.rows]
        _lay(rows, scene.reserved_pieces(world, dispatch), _HEAVY, _CYAN)
        for row, column in scene.target_cells(world):
            rows[row][2 * column] = _tint("o", _GREEN)
        for _, status, node in scene.visible_trains(world):
            (signs, colour), place = _TRAINS[status], world.nodes[node]
            rows[place["row"]][2 * place["column"]] = _tint(signs[place["heading"]], colour)
        legend = [f"{_tint(signs[EAST], colour)} {status.label}" for status, (signs, colour) in _TRAINS.items()]
        legend += [f"{_tint('o', _GREEN)} target", f"{_tint('━', _CYAN)} reserved"]
        return "\n".join([scene.caption(world), *("".join(row).rstrip() for row in rows), "  ".join(legend)])


def _lay(rows: list[list[str]], pieces: Iterable[Piece], signs: str, colour: str) -> None:
    sides: dict[Cell, int] = {}
    for row, column, entry, exit in pieces:
        sides[row, column] = sides.get((row, column), 0) | 1 << entry | 1 << exit
    for (row, column), bits in sides.items():
        rows[row][2 * column] = _tint(signs[bits], colour)
        if bits & 1 << EAST:
            rows[row][2 * column + 1] = _tint(signs[0b1010], colour)


def _tint(sign: str, colour: str) -> str:
    return f"\x1b[{colour}m{sign}\x1b[0m"
