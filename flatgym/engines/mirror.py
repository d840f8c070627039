"""Copies a real RailEnv's state into a `World`."""

from typing import Any

import numpy as np

from flatgym.core.jit import NONE
from flatgym.engines.motion import settle_mirrored_step
from flatgym.engines.world import DONE, World
from flatgym.rail.network import Network


class Mirror:
    def __init__(self, network: Network, world: World) -> None:
        self.world = world
        places = zip(*(network.nodes[field].tolist() for field in ("row", "column", "heading")), strict=True)
        self._node_at = {((row, column), heading): node for node, (row, column, heading) in enumerate(places)}
        self._cell_lengths = world.services["cell_length"].tolist()
        self._mirrored: list[tuple] = [()] * len(world.trains)

    def read(self, env: Any) -> None:
        """Call it after every step. It reads only what a dispatcher could see."""
        trains = self.world.trains
        were_at, were_done = trains["node"].copy(), trains["state"] == DONE
        changes = []
        for train, agent in enumerate(env.agents):
            handler, counter = agent.malfunction_handler, agent.speed_counter
            seen = (
                agent.current_configuration,
                agent.state_machine.state,
                handler.malfunction_down_counter,
                handler.num_malfunctions,
                counter.speed,
                counter.distance,
            )
            if seen != self._mirrored[train]:  # most trains wait or have arrived, and fractions are slow
                self._mirrored[train] = place, state, repair, breakdowns, speed, progress = seen
                length = self._cell_lengths[train]
                changes.append(
                    (
                        train,
                        NONE if place is None or state == DONE else self._node_at[place],
                        int(state),
                        repair,
                        breakdowns,
                        speed.numerator * length // speed.denominator,
                        progress.numerator * length // progress.denominator,
                    )
                )
        if changes:
            changed, *columns = np.array(changes).T
            for field, column in zip(
                ("node", "state", "repair", "breakdowns", "speed", "progress"), columns, strict=True
            ):
                trains[field][changed] = column
        arrived = (trains["state"] == DONE) & ~were_done
        trains["arrival"][arrived] = env._elapsed_steps
        trains["moved"] = trains["node"] != were_at
        for train in arrived.nonzero()[0].tolist():  # a train that starts on its target may arrive from the same cell
            trains["moved"][train] = env.agents[train].old_configuration != env.agents[train].target_configuration
        self.world.clock["time"], self.world.clock["over"] = env._elapsed_steps, env.dones["__all__"]
        settle_mirrored_step(self.world)
