"""Any observation in place of a train's own state."""

from collections.abc import Mapping
from typing import Any

from gymnasium import spaces
from pettingzoo import ParallelEnv

from flatgym.episode.observing import engine_for, new_writer, open_observer
from flatgym.wrappers.common.inputs import require_observable
from flatgym.wrappers.common.layout import split
from flatgym.wrappers.layers.base import Layer, Start
from flatgym.wrappers.pettingzoo.base import Spaces, Step


class Observe(Layer):
    """An observation's name, a function of a `State` and a train, or an ObservationBuilder. `action_mask` is kept."""

    def __init__(self, env: ParallelEnv, observation: Any = "binary_tree", **options: Any) -> None:
        super().__init__(env)
        self._observer = open_observer(observation, self._base.source, options)
        require_observable(self._base.source.bounds.trains, self._observer)
        self._base.engine_name = engine_for(self._observer, self._base.engine_name)
        self._kept = {name: part for name, part in self._inner_parts().items() if name == "action_mask"}
        self._seen = Spaces(spaces.Dict({**self._observer.spaces(), **self._kept}), self._base.handles)

    def observation_space(self, agent: str) -> spaces.Space:
        return self._seen[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> Start:
        observations, infos = self.env.reset(seed=seed, options=options)
        self._writer = new_writer(self._observer, self._base.dispatcher, self._base.engine)
        return self._observe(observations), infos

    def step(self, actions: Mapping[str, Any]) -> Step:
        observations, *rest = self.env.step(actions)
        return self._observe(observations), *rest  # type: ignore[return-value]

    def _observe(self, inner: dict[str, Any]) -> dict[str, Any]:
        parts = self._observer.unpack(self._writer.observe(self._base.trains_of(inner)), [self._writer.view])
        kept = {name: [seen[name] for seen in inner.values()] for name in self._kept}
        return dict(zip(inner, split({**parts, **kept}), strict=True))
