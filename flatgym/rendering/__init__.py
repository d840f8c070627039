"""Pictures of an episode: as an array, as terminal text, or in a window."""

from flatgym.rendering.renderer import Renderer

__all__ = ["Renderer"]
