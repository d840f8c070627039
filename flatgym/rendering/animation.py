"""An episode as a GIF."""

import io

import numpy as np
from PIL import Image, ImageColor

from flatgym.engines.world import World
from flatgym.rail.network import Network
from flatgym.rendering import scene
from flatgym.rendering.picture import ImageRenderer
from flatgym.routing.routes import DispatchState

_MOST_FRAMES = 240
_FRAME_MS, _LAST_FRAME_MS = 80, 2000


class Animation:
    """Call `add` after every step. Long episodes keep every second frame, or fewer."""

    def __init__(self, network: Network) -> None:
        self._image, self._palette = ImageRenderer(network, tight=True), _palette()
        self._frames: list[Image.Image] = []
        self._stride = 1

    def add(self, world: World, dispatch: DispatchState | None = None) -> None:
        time, _, over = world.clock[0].tolist()
        if len(self._frames) == _MOST_FRAMES:
            self._frames, self._stride = self._frames[1::2], 2 * self._stride
        if over or time % self._stride == 0:
            frame = self._image.paint(world, dispatch)
            self._frames.append(frame.quantize(palette=self._palette, dither=Image.Dither.NONE))

    def gif(self) -> bytes:
        first, *others = self._frames
        file, durations = io.BytesIO(), [_FRAME_MS] * len(others) + [_LAST_FRAME_MS]
        first.save(file, "GIF", save_all=True, append_images=others, duration=durations, loop=0)
        return file.getvalue()


def _palette() -> Image.Image:
    """Each colour, and a few blends with the paper for smooth edges. One small palette keeps the file small."""
    names = (scene.INK, scene.TRACK, scene.RESERVED, scene.TARGET, *scene.COLOURS.values())
    colours, paper = np.array([ImageColor.getrgb(name) for name in names]), ImageColor.getrgb(scene.PAPER)
    blends = np.concatenate([[paper], *(paper + (colours - paper) * share for share in (1, 2 / 3, 1 / 3))])
    palette = Image.new("P", (1, 1))
    palette.putpalette(blends.round().astype(np.uint8).tobytes())
    return palette
