"""Whole rows for all the trains of a round, for an observation that reads the routes on offer."""

import numpy as np

from flatgym.dispatch.decisions import make_offers, show_course
from flatgym.dispatch.desk import Desk
from flatgym.dispatch.traffic import Traffic
from flatgym.jit import kernel
from flatgym.masks.registry import Guard
from flatgym.observations.facts import write_facts
from flatgym.observations.observer import View
from flatgym.observations.registry import write_view
from flatgym.world import World


@kernel
def write_round_rows(
    guard: Guard, traffic: Traffic, view: View, world: World, desk: Desk, trains: np.ndarray, rows: np.ndarray
) -> None:
    """The desk holds one train's offers at a time, so each row is finished before the next is begun."""
    for index, train in enumerate(trains):
        if desk.duties[train].deciding:
            make_offers(guard, world, desk, train)
        else:
            show_course(world, desk, train)
        write_facts(traffic, world, desk, train, rows[index])
        write_view(view, world, desk, train, rows[index])
