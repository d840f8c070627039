"""The parts of a row that read the routes on offer. The dispatch state holds one train's at a time."""

import numpy as np

from flatgym.core.jit import inline, kernel
from flatgym.engines.world import World
from flatgym.episode.decisions import make_offers, show_course
from flatgym.masks.registry import MaskState
from flatgym.observations.facts import write_facts
from flatgym.observations.observer import View
from flatgym.observations.registry import write_view
from flatgym.routing.routes import DispatchState
from flatgym.routing.traffic import Traffic


@kernel
def write_asked_facts(traffic: Traffic, world: World, dispatch: DispatchState, train: int, row: np.ndarray) -> None:
    write_facts(traffic, world, dispatch, train, row)


@kernel
def write_round_facts(
    mask_state: MaskState, traffic: Traffic, world: World, dispatch: DispatchState, trains: np.ndarray, rows: np.ndarray
) -> None:
    for index in range(len(trains)):
        _offer_anew(mask_state, world, dispatch, trains[index])
        write_facts(traffic, world, dispatch, trains[index], rows[index])


@kernel
def write_round_rows(
    mask_state: MaskState,
    traffic: Traffic,
    view: View,
    world: World,
    dispatch: DispatchState,
    trains: np.ndarray,
    rows: np.ndarray,
) -> None:
    """For an observation that reads the offers itself, so that each row is finished before the next is begun."""
    for index, train in enumerate(trains):
        _offer_anew(mask_state, world, dispatch, train)
        write_facts(traffic, world, dispatch, train, rows[index])
        write_view(view, world, dispatch, train, rows[index])


@inline
def _offer_anew(mask_state: MaskState, world: World, dispatch: DispatchState, train: int) -> None:
    if dispatch.statuses[train].deciding:
        make_offers(mask_state, world, dispatch, train)
    else:
        show_course(world, dispatch, train)
