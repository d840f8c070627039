"""The parts of a row that read the routes on offer. The desk holds one train's at a time."""

import numpy as np

from flatgym.dispatch.decisions import make_offers, show_course
from flatgym.dispatch.desk import Desk
from flatgym.dispatch.traffic import Traffic
from flatgym.jit import inline, kernel
from flatgym.masks.registry import Guard
from flatgym.observations.facts import write_facts
from flatgym.observations.observer import View
from flatgym.observations.registry import write_view
from flatgym.world import World


@kernel
def write_asked_facts(traffic: Traffic, world: World, desk: Desk, train: int, row: np.ndarray) -> None:
    write_facts(traffic, world, desk, train, row)


@kernel
def write_round_facts(
    guard: Guard, traffic: Traffic, world: World, desk: Desk, trains: np.ndarray, rows: np.ndarray
) -> None:
    for index in range(len(trains)):
        _offer_anew(guard, world, desk, trains[index])
        write_facts(traffic, world, desk, trains[index], rows[index])


@kernel
def write_round_rows(
    guard: Guard, traffic: Traffic, view: View, world: World, desk: Desk, trains: np.ndarray, rows: np.ndarray
) -> None:
    """For an observation that reads the offers itself, so that each row is finished before the next is begun."""
    for index, train in enumerate(trains):
        _offer_anew(guard, world, desk, train)
        write_facts(traffic, world, desk, train, rows[index])
        write_view(view, world, desk, train, rows[index])


@inline
def _offer_anew(guard: Guard, world: World, desk: Desk, train: int) -> None:
    if desk.duties[train].deciding:
        make_offers(guard, world, desk, train)
    else:
        show_course(world, desk, train)
