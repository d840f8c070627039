"""An environment's render mode, and the renderer of its present map."""

from typing import Any

from flatgym.core.errors import FlatgymError, pick, say_once
from flatgym.engines.engine import Engine
from flatgym.routing.routes import DispatchState

_MODES = ("human", "rgb_array", "ansi")
RENDERING = {"render_modes": list(_MODES), "render_fps": 20}


class Viewer:
    def __init__(self, mode: str | None) -> None:
        if mode is not None:
            pick(dict.fromkeys(_MODES), mode, "render_mode")
        self.mode = mode
        self._renderer: Any = None

    def draw(self, engine: Engine, dispatch: DispatchState) -> Any:
        if self.mode is None:
            say_once(f"render() does nothing without a render_mode; choose from {', '.join(_MODES)}")
            return None
        if self._renderer is None or self._renderer.network is not engine.instance.network:
            from flatgym.rendering import Renderer  # most environments never draw

            self.close()
            self._renderer = Renderer(engine.instance.network)
        if self.mode != "human":
            return getattr(self._renderer, self.mode)(engine.world, dispatch)
        try:
            self._renderer.show(engine.world, dispatch)
        except FlatgymError:
            say_once("cannot open a window, so render_mode 'human' prints to the terminal")
            print(self._renderer.ansi(engine.world, dispatch))
        return None

    def follow(self, engine: Engine, dispatch: DispatchState) -> None:
        """After each reset and step. Only the `human` mode draws unasked."""
        if self.mode == "human":
            self.draw(engine, dispatch)

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()
        self._renderer = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Viewer, (self.mode,)  # a copy gets a window of its own
