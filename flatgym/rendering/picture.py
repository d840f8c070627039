"""A world as an image. The track and the legend are drawn once."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from flatgym.engines.world import World
from flatgym.rail.network import EAST, WEST, Network
from flatgym.rendering import scene, sprites
from flatgym.rendering.scene import COLOURS, INK, PAPER, Status
from flatgym.routing.routes import DispatchState

_SIDE, _NARROWEST, _HEADER, _FOOTER, _MARGIN = 800, 704, 40, 40, 16  # pixels
_CELL_SIZES = 4, 40
_SMALLEST_MARK, _SMALLEST_NUMBERED = 10, 20  # in cell sizes


class ImageRenderer:
    """The track is enlarged to fill a frame whose size depends on the grid's alone. With `tight`, the frame shrinks."""

    def __init__(self, network: Network, tight: bool = False) -> None:
        cells = np.argwhere(network.grid)[:, ::-1]
        corner, extent = cells.min(axis=0), np.ptp(cells, axis=0) + 1
        grid = extent if tight else np.array(network.grid.shape[::-1])
        room = grid * np.clip(_SIDE // grid.max(), *_CELL_SIZES)
        room[0] = max(room[0], _NARROWEST - 2 * _MARGIN)
        room = -(-room // 16) * 16  # video encoders want multiples of 16
        self.size = int(min((room // extent).min(), _CELL_SIZES[1]))
        self.origin = (_MARGIN, _HEADER) + (room - extent * self.size) // 2 - corner * self.size
        self.poses = scene.poses(network).tolist()
        self.background = Image.new("RGB", (room[0] + 2 * _MARGIN, room[1] + _HEADER + _FOOTER), PAPER)
        for row, column, *sides in scene.pieces(network):
            self._put(self.background, sprites.track(self.size, *sides), column + 0.5, row + 0.5)
        for row, column in network.level_free:
            self._put(self.background, sprites.bridge(self.size), column + 0.5, row + 0.5)
        self._draw_legend()

    def paint(self, world: World, dispatch: DispatchState | None = None) -> Image.Image:
        image, mark = self.background.copy(), max(self.size, _SMALLEST_MARK)
        reserved = sorted(scene.reserved_pieces(world, dispatch))
        for sprite in (sprites.reservation, sprites.chevron)[: 1 + (self.size >= _SMALLEST_MARK)]:
            for row, column, *sides in reserved:
                self._put(image, sprite(self.size, *sides), column + 0.5, row + 0.5)
        for row, column in sorted(scene.target_cells(world)):
            self._put(image, sprites.target(mark), column + 0.5, row + 0.5)
        pen, font = ImageDraw.Draw(image), ImageFont.load_default(0.42 * mark)
        for train, status, node in scene.visible_trains(world):
            x, y, angle = self.poses[node]
            self._put(image, sprites.train(mark, status, angle), x, y)
            if self.size >= _SMALLEST_NUMBERED and status in (Status.RUNNING, Status.HALTED):
                behind = 0.1 * np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
                pen.text(tuple(self.origin + ((x, y) - behind) * self.size), str(train), "white", font, anchor="mm")
        pen.text((_MARGIN, _HEADER / 2), scene.caption(world), INK, ImageFont.load_default(16), anchor="lm")
        return image

    def _put(self, image: Image.Image, sprite: Image.Image, x: float, y: float) -> None:
        left, top = self.origin.tolist()
        reach = sprite.width // 2
        image.paste(sprite, (left + int(x * self.size) - reach, top + int(y * self.size) - reach), sprite)

    def _draw_legend(self) -> None:
        size, font, pen = 16, ImageFont.load_default(13), ImageDraw.Draw(self.background)
        keys = {status.label: sprites.train(size, status, 0) for status in COLOURS}
        keys["target"] = sprites.target(size)
        keys["reserved"] = Image.alpha_composite(
            sprites.reservation(size, WEST, EAST), sprites.chevron(size, WEST, EAST)
        )
        x, y = _MARGIN - 4, self.background.height - _FOOTER // 2
        for label, sprite in keys.items():
            self.background.paste(sprite, (x, y - size), sprite)
            pen.text((x + 2 * size, y), label, INK, font, anchor="lm")
            x += 2 * size + int(pen.textlength(label, font)) + 10
