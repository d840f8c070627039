"""Small pictures with smooth edges, each drawn once. `size` is a cell's side in pixels."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from flatgym.rendering.scene import COLOURS, PAPER, RESERVED, TARGET, TRACK, Status, curve

_FINE = 4  # sprites are drawn this much larger and then reduced, as Pillow's shapes have hard edges
_CHEVRON = "#3f8fd2"
_BODY = np.array([(-0.48, -0.31), (0.2, -0.31), (0.54, 0), (0.2, 0.31), (-0.48, 0.31)])


class _Sheet:
    """Two cells wide, with lengths in cells from its centre."""

    def __init__(self, size: int, angle: float = 0) -> None:
        self.unit = size * _FINE
        self.image = Image.new("RGBA", (2 * self.unit, 2 * self.unit))
        self.pen = ImageDraw.Draw(self.image)
        cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        self.turn = np.array([(cos, sin), (-sin, cos)])

    def line(self, points: Any, colour: str, width: float) -> None:
        self.pen.line(self._pixels(points), colour, max(round(width * self.unit), _FINE), joint="curve")

    def band(self, points: np.ndarray, colour: str, width: float) -> None:
        """A curve with no notches, which a thick line would have."""
        along = np.gradient(points, axis=0, edge_order=2)
        half = max(width, _FINE / self.unit) / 2
        aside = along[:, ::-1] * (half, -half) / np.linalg.norm(along, axis=1, keepdims=True)
        self.polygon([*(points + aside), *(points - aside)[::-1]], colour)

    def polygon(self, points: Any, colour: str) -> None:
        self.pen.polygon(self._pixels(points), colour)

    def disc(self, radius: float, colour: str, centre: Sequence[float] = (0, 0)) -> None:
        (x, y), reach = self._pixels([centre])[0], radius * self.unit
        self.pen.ellipse((x - reach, y - reach, x + reach, y + reach), colour)

    def finish(self) -> Image.Image:
        return self.image.reduce(_FINE)

    def _pixels(self, points: Any) -> list[tuple[float, float]]:
        return [(x, y) for x, y in ((np.asarray(points) @ self.turn + 1) * self.unit).tolist()]


def _bend(entry: int, exit: int) -> np.ndarray:
    along = np.linspace(0, 1, 17)[:, None]
    start, control, end = curve(entry, exit)
    return (1 - along) ** 2 * start + 2 * along * (1 - along) * control + along**2 * end


@functools.cache
def track(size: int, entry: int, exit: int) -> Image.Image:
    sheet, points = _Sheet(size), _bend(entry, exit)
    sheet.band(points, TRACK, 0.13)
    if entry == exit:
        buffer = points[0, ::-1] / 2
        sheet.line([buffer, -buffer], TRACK, 0.13)
    return sheet.finish()


@functools.cache
def bridge(size: int) -> Image.Image:
    sheet = _Sheet(size)
    sheet.line([(0, -0.3), (0, 0.3)], PAPER, 0.56)
    sheet.line([(0, -0.5), (0, 0.5)], TRACK, 0.13)
    for side in (-1, 1):
        sheet.line(np.array([(0.4, -0.36), (0.28, -0.24), (0.28, 0.24), (0.4, 0.36)]) * side, TRACK, 0.07)
    return sheet.finish()


@functools.cache
def reservation(size: int, entry: int, exit: int) -> Image.Image:
    sheet = _Sheet(size)
    sheet.band(_bend(entry, exit), RESERVED, 0.46)
    return sheet.finish()


@functools.cache
def chevron(size: int, entry: int, exit: int) -> Image.Image:
    """The direction of a reservation."""
    sheet, points = _Sheet(size), _bend(entry, exit)
    ahead = (points[9] - points[7]) / np.linalg.norm(points[9] - points[7]) * 0.08
    aside = np.array([-ahead[1], ahead[0]]) * 1.7
    sheet.line(points[8] + [aside - ahead, ahead, -aside - ahead], _CHEVRON, 0.05)
    return sheet.finish()


@functools.cache
def target(size: int) -> Image.Image:
    sheet = _Sheet(size)
    for radius, colour in ((0.38, TARGET), (0.26, PAPER), (0.13, TARGET)):
        sheet.disc(radius, colour)
    return sheet.finish()


@functools.cache
def train(size: int, status: Status, angle: float) -> Image.Image:
    colour = COLOURS[status]
    sheet = _Sheet(size, 0 if status in (Status.BROKEN_DOWN, Status.DEADLOCKED) else angle)
    if status == Status.BROKEN_DOWN:
        sheet.polygon([(0, -0.78), (0.72, 0.5), (-0.72, 0.5)], colour)
        sheet.line([(0, -0.36), (0, 0.12)], "black", 0.13)
        sheet.disc(0.08, "black", (0, 0.3))
    elif status == Status.DEADLOCKED:
        sheet.disc(0.52, colour)
        for side in (-0.22, 0.22):
            sheet.line([(side, -0.22), (-side, 0.22)], "white", 0.13)
    elif status == Status.READY:
        sheet.polygon(_BODY * 0.95, colour)
        sheet.polygon(_BODY * (0.72, 0.6) - (0.01, 0), PAPER)
    else:
        sheet.polygon(_BODY * (1.12, 1.22), PAPER)
        sheet.polygon(_BODY, colour)
        if status == Status.HALTED:
            sheet.line([(0.46, -0.31), (0.46, 0.31)], colour, 0.1)
    return sheet.finish()
