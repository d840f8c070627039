"""The three render modes behind one object."""

from functools import cached_property
from typing import Any

import numpy as np

from flatgym.engines.world import World
from flatgym.rail.network import Network
from flatgym.rendering.picture import ImageRenderer
from flatgym.rendering.text import TextRenderer
from flatgym.rendering.window import Window
from flatgym.routing.routes import DispatchState


class Renderer:
    """Draws worlds on one network. Given the dispatcher's `dispatch`, it also shows the reserved routes."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._window: Window | None = None

    def rgb_array(self, world: World, dispatch: DispatchState | None = None) -> np.ndarray:
        """(height, width, 3) uint8. Maps of the same size give the same shape."""
        return np.array(self._image.paint(world, dispatch))

    def ansi(self, world: World, dispatch: DispatchState | None = None) -> str:
        return self._text.write(world, dispatch)

    def show(self, world: World, dispatch: DispatchState | None = None) -> None:
        """In a window, which the first call opens, at no more than 20 frames a second."""
        self._window = self._window or Window()
        self._window.show(self._image.paint(world, dispatch))

    def close(self) -> None:
        if self._window:
            self._window.close()
        self._window = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has no window."""
        return type(self), (self.network,)

    @cached_property
    def _image(self) -> ImageRenderer:
        return ImageRenderer(self.network)

    @cached_property
    def _text(self) -> TextRenderer:
        return TextRenderer(self.network)
