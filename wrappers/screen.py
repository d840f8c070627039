"""An environment's render mode, and the renderer of its present map."""

from typing import Any

from flatgym.dispatch.desk import Desk
from flatgym.engines.engine import Engine
from flatgym.errors import pick, say_once

_METHODS = {"human": "show", "rgb_array": "rgb_array", "ansi": "ansi"}
RENDERING = {"render_modes": list(_METHODS), "render_fps": 10}


class Screen:
    def __init__(self, mode: str | None) -> None:
        if mode is not None:
            pick(_METHODS, mode, "render_mode")
        self.mode = mode
        self._network: Any = None
        self._renderer: Any = None

    def draw(self, engine: Engine, desk: Desk) -> Any:
        if self.mode is None:
            say_once(f"render() does nothing without a render_mode; choose from {', '.join(_METHODS)}")
            return None
        if engine.instance.network is not self._network:
            from flatgym.rendering import Renderer  # most environments never draw

            self.close()
            self._network, self._renderer = engine.instance.network, Renderer(engine.instance.network)
        return getattr(self._renderer, _METHODS[self.mode])(engine.world, desk)

    def follow(self, engine: Engine, desk: Desk) -> None:
        """After each reset and step. Only the `human` mode draws unasked."""
        if self.mode == "human":
            self.draw(engine, desk)

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()
        self._network = self._renderer = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Screen, (self.mode,)  # a copy gets a window of its own
