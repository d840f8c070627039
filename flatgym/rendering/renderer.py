"""The three render modes behind one object."""

from functools import cached_property
from typing import Any

import numpy as np

from flatgym.dispatch.desk import Desk
from flatgym.rail.network import Network
from flatgym.rendering.picture import Painter
from flatgym.rendering.text import Typist
from flatgym.rendering.window import Window
from flatgym.world import World


class Renderer:
    """Draws worlds on one network. Given the dispatcher's `desk`, it also shows the reserved routes."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._window: Window | None = None

    def rgb_array(self, world: World, desk: Desk | None = None) -> np.ndarray:
        """(height, width, 3) uint8. Maps of the same size give the same shape."""
        return np.array(self._painter.paint(world, desk))

    def ansi(self, world: World, desk: Desk | None = None) -> str:
        return self._typist.write(world, desk)

    def show(self, world: World, desk: Desk | None = None) -> None:
        """In a window, which the first call opens, at no more than 20 frames a second."""
        self._window = self._window or Window()
        self._window.show(self._painter.paint(world, desk))

    def close(self) -> None:
        if self._window:
            self._window.close()
        self._window = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has no window."""
        return type(self), (self.network,)

    @cached_property
    def _painter(self) -> Painter:
        return Painter(self.network)

    @cached_property
    def _typist(self) -> Typist:
        return Typist(self.network)
