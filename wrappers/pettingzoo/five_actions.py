"""Flatland as it is, as a PettingZoo environment: five actions, and one simulator step at a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from flatgym.core.errors import FlatgymError, pick
from flatgym.core.jit import NONE
from flatgym.engines.engine import ENGINES, new_engine
from flatgym.engines.world import DONE, MOVING
from flatgym.episode.dispatcher import Dispatcher
from flatgym.rail.network import DO_NOTHING
from flatgym.scenarios.sources import open_source
from flatgym.wrappers.common.callers import TIANSHOU, TORCHRL, is_called_by
from flatgym.wrappers.common.inputs import ACTIONS, DEFAULT_SCENARIO
from flatgym.wrappers.pettingzoo.base import Infos, Step, TrainsEnv

_OWN_STATE = ("row", "column", "heading", "state", "speed", "progress", "repair", "time")


class FiveActionEnv(TrainsEnv):
    """Each train takes 0 nothing, 1 left, 2 forward, 3 right or 4 stop, and gets Flatland's reward.

    A train that is given no action does nothing. Its observation is its own state in Flatland's units: row, column and
    heading (of its start before it departs, and -1 once it has arrived), state, speed, progress through the cell, steps
    of repair, and the time.

    Endings and infos are those of `flatgym.parallel_env`. A dispatcher follows the episode, to tell who is `deciding`.
    The wrappers share it.

    Args:
        scenario: A RailEnv, or anything else that `flatgym.parallel_env` takes.
        engine: `auto`, `compiled` or `flatland`.
        render_mode: `rgb_array`, `ansi` or `human`.
        scoring: The Flatland rewards that are paid, `default` or `ecml2026`. None keeps the scenario's own.
    """

    metadata = {**TrainsEnv.metadata, "name": "flatgym_five_actions_v0"}  # noqa: RUF012
    dispatches = False  # whether `step` drives the trains that have nothing to decide
    skips_steps = False

    def __init__(
        self,
        scenario: Any = DEFAULT_SCENARIO,
        engine: str = "auto",
        render_mode: str | None = None,
        *,
        scoring: str | None = None,
    ) -> None:
        pick(ENGINES, engine, "engine")
        self.engine_name, self.mask_name = engine, "valid"  # for the next reset
        own_state = spaces.Box(-1.0, float(2**31), (len(_OWN_STATE),), np.float32)
        source = open_source(scenario, scoring=scoring)
        super().__init__(source, spaces.Dict(observation=own_state), len(ACTIONS), render_mode)

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict[str, Any], Infos]:
        """Begins an episode. `seed` and `options` are those of `parallel_env`."""
        engine = new_engine(self._seeds.next_instance(seed, options), self.engine_name)
        self.dispatcher = Dispatcher(engine.world, self.mask_name)
        self.begin(engine, self.dispatcher.dispatch)
        if self.agents != self.possible_agents and is_called_by(TORCHRL):
            raise FlatgymError("TorchRL needs all trains in each episode; use parallel_env(..., fixed_agents=True)")
        if is_called_by(TIANSHOU):
            raise FlatgymError("Tianshou would stop at the first arrival; use flatgym.env(..., fixed_agents=True)")
        return self._observe(), self.infos()

    def step(self, actions: Mapping[str, Any]) -> Step:
        given = self.read_actions(actions, ACTIONS)
        done = np.where(given == NONE, DO_NOTHING, given)
        self.engine.step(done)
        observations, infos = self._observe(), self.infos(given, done)
        rewards = dict(zip(self.agents, self.engine.world.trains["reward"][self.playing].tolist(), strict=True))
        return observations, rewards, *self.retire(), infos

    def carry_out(self, choices: np.ndarray) -> tuple[np.ndarray, dict[str, int]]:
        """Commit the deciding trains' choices. Returns every train's choice as carried out, and its action."""
        self.require_choices(choices)
        statuses = self.dispatch.statuses
        done = np.where(statuses["deciding"], choices, statuses["mask"].argmax(axis=1))
        self.dispatcher.commit_all(done)
        np.copyto(done, statuses["choice"], where=statuses["deciding"])
        return done, dict(zip(self.possible_agents, self.dispatcher.drive().tolist(), strict=False))

    def nodes_of_trains(self) -> np.ndarray:
        """Each train's node, or its start before it departs. Trains with neither have NONE."""
        world = self.engine.world
        nodes = np.where(world.trains["state"] < MOVING, world.services["start"], world.trains["node"])
        return np.where(world.trains["state"] == DONE, NONE, nodes)

    def _observe(self) -> dict[str, Any]:
        self.dispatcher.open_round()
        self.dispatcher.survey()
        self._viewer.follow(self.engine, self.dispatch)
        world, nodes = self.engine.world, self.nodes_of_trains()
        state = {
            **{name: np.where(nodes == NONE, -1, world.nodes[name][nodes]) for name in ("row", "column", "heading")},
            **{name: world.trains[name] / world.services["cell_length"] for name in ("speed", "progress")},
            **{name: world.trains[name] for name in ("state", "repair")},
            "time": np.full(len(nodes), world.clock["time"][0]),
        }
        rows = np.stack([state[name] for name in _OWN_STATE], axis=1, dtype=np.float32)[self.playing]
        return {agent: {"observation": row} for agent, row in zip(self.agents, rows, strict=True)}
