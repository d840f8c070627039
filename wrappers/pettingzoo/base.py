"""The PettingZoo side of an episode in which each train is an agent: names, actions, endings and infos."""

import copy
from collections.abc import Mapping
from itertools import compress, product
from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from flatgym.core.errors import FlatgymError
from flatgym.core.jit import NONE
from flatgym.engines.engine import Engine
from flatgym.engines.world import DONE
from flatgym.observations.grid import grid_space, grid_state
from flatgym.routing.routes import DispatchState
from flatgym.scenarios.copying import Copyable
from flatgym.scenarios.sources import Source
from flatgym.wrappers.common.inputs import ACTIONS, checked_action, require_episode
from flatgym.wrappers.common.seeds import Seeds
from flatgym.wrappers.common.viewer import RENDERING, Viewer

Infos = dict[str, dict[str, Any]]
Step = tuple[dict[str, Any], dict[str, float], dict[str, bool], dict[str, bool], Infos]

_FLAGS = ("deciding", "arrived", "deadlocked", "overridden")
_INFOS = [  # all that there are, but for the time
    {**dict(zip(_FLAGS, flags, strict=True)), "action": action}
    for action, *flags in product(range(NONE, len(ACTIONS)), *[(False, True)] * len(_FLAGS))
]
_FLAG_VALUES = np.array([8, 4, 2, 1, 16])  # in an index into `_INFOS`; the last is the action's


class Spaces(dict):
    """Each agent's own copy of a space, so that each can be seeded. They are made on first use."""

    def __init__(self, space: spaces.Space, agents: Mapping[str, int]) -> None:
        super().__init__()
        self.space, self.agents = space, agents

    def __missing__(self, agent: str) -> spaces.Space:
        if agent not in self.agents:
            raise _unknown_agent(agent, len(self.agents))
        # The bounds are shared, as those of a large observation times hundreds of trains would fill the memory.
        parts = self.space.values() if isinstance(self.space, spaces.Dict) else [self.space]
        arrays = {id(value): value for part in parts for value in vars(part).values() if isinstance(value, np.ndarray)}
        return self.setdefault(agent, copy.deepcopy(self.space, arrays))


class TrainsEnv(Copyable, ParallelEnv):
    """The base of `parallel_env` and of the five-action environment. `engine` and `dispatch` are the episode's."""

    metadata = {"name": "flatgym_trains_v0", **RENDERING}  # noqa: RUF012
    engine: Engine
    dispatch: DispatchState

    def __init__(self, source: Source, seen: spaces.Space, actions: int, render_mode: str | None) -> None:
        self.source, self.render_mode = source, render_mode
        self.possible_agents = [f"train_{train}" for train in range(source.bounds.trains)]
        self.agents: list[str] = []
        self.playing = np.zeros(0, np.int64)  # the agents' trains
        self.state_space = grid_space(source.bounds)
        self.handles = {agent: train for train, agent in enumerate(self.possible_agents)}
        self._viewer, self._seeds = Viewer(render_mode), Seeds(source)
        self._seen, self._acts = Spaces(seen, self.handles), Spaces(spaces.Discrete(actions), self.handles)

    def observation_space(self, agent: str) -> spaces.Space:
        return self._seen[agent]

    def action_space(self, agent: str) -> spaces.Space:
        return self._acts[agent]

    def state(self) -> np.ndarray:
        """The whole railway, in the channels of the `global` observation."""
        require_episode(hasattr(self, "engine"))
        return grid_state(self.engine.world, self.source.bounds)

    def render(self) -> Any:
        require_episode(hasattr(self, "engine"))
        return self._viewer.draw(self.engine, self.dispatch)

    def close(self) -> None:
        self._viewer.close()

    def begin(self, engine: Engine, dispatch: DispatchState) -> None:
        """Call it before the first step. A train that arrived before a resumed episode began is no agent."""
        self.engine, self.dispatch = engine, dispatch
        self.playing = np.flatnonzero(engine.world.trains["state"] != DONE)
        self.agents = [self.possible_agents[train] for train in self.playing.tolist()]

    def trains_of(self, agents: Any) -> np.ndarray:
        return np.fromiter(map(self.handles.__getitem__, agents), np.int64, len(agents))

    def read_actions(self, actions: Mapping[str, Any], names: tuple[str, ...]) -> np.ndarray:
        """An action for each train of the episode, and NONE where there is none. Nothing is changed if one is wrong."""
        require_episode(self.agents)
        self._seeds.note_use()
        if not isinstance(actions, Mapping):
            raise FlatgymError(f"actions must be a dict from agents to actions, not a {type(actions).__name__}")
        try:
            trains = self.playing if list(actions) == self.agents[: len(self.playing)] else self.trains_of(actions)
        except KeyError as error:
            raise _unknown_agent(error.args[0], len(self.handles)) from None
        values = list(actions.values())
        if not (set(map(type, values)) <= {int, np.int64} and set(values).issubset(range(len(names)))):
            values = [checked_action(action, names, agent) for agent, action in actions.items()]
        given = np.full(len(self.handles), NONE)
        given[trains] = values
        return given[: len(self.engine.world.trains)]

    def require_choices(self, given: np.ndarray) -> None:
        missing = (self.dispatch.statuses["deciding"] & (given == NONE)).nonzero()[0]
        if len(missing):
            raise FlatgymError(f"{self.possible_agents[missing[0]]} is deciding, but was given no action")

    def infos(self, given: np.ndarray | None = None, done: np.ndarray | None = None) -> Infos:
        """`given` holds every train's last action, and `done` the one that it carried out."""
        world = self.engine.world
        if given is None or done is None:
            given = done = np.full(len(world.trains), NONE)
        time, trains, is_overridden = int(world.clock["time"][0]), world.trains, (given != NONE) & (given != done)
        flags = self.dispatch.statuses["deciding"], trains["state"] == DONE, trains["deadlocked"], is_overridden
        kinds = (_FLAG_VALUES @ np.array([*flags, done - NONE]))[self.playing].tolist()
        # Few infos differ, and copying a dict is much quicker than building it.
        samples = {kind: {"time": time, **_INFOS[kind]} for kind in set(kinds)}
        return dict(zip(self.agents, map(dict.copy, map(samples.__getitem__, kinds)), strict=False))

    def retire(self) -> tuple[dict[str, bool], dict[str, bool]]:
        """The agents' terminations and truncations. Those that end leave `agents`."""
        terminations = dict.fromkeys(self.agents, False)
        truncations = terminations.copy()
        arrived = self.engine.world.trains["state"][self.playing] == DONE
        ended = arrived | self.engine.over
        if indices := ended.nonzero()[0].tolist():
            for index in indices:
                (terminations if arrived[index] else truncations)[self.agents[index]] = True
            self.agents, self.playing = list(compress(self.agents, (~ended).tolist())), self.playing[~ended]
        return terminations, truncations


def _unknown_agent(agent: Any, count: int) -> FlatgymError:
    return FlatgymError(f"unknown agent {agent!r}; choose from train_0 to train_{count - 1}")
