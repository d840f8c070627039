"""What an offer of the `rebooking` mask would spare the train, and what it would cost others. It is small and quick."""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import inline, inner
from flatgym.engines.world import World, cells_to_go, earliest_arrival, is_off_map, now
from flatgym.observations.facts import by_limit
from flatgym.observations.observer import Observer, put, squash
from flatgym.rail.network import LEFT, RIGHT
from flatgym.routing.routes import DispatchState

_EVEN = 20.0  # steps; below this a cost's feature grows evenly, and above it as the logarithm


class CostFeatures(NamedTuple):
    off_map: float
    speed: float
    clock: float
    trip: float
    stops_to_come: float
    delay: float  # this and the next two: by the left choice, which keeps the booking
    due_slack: float
    limit_slack: float
    is_offered: float  # this and the rest: of the right choice
    skips_stop: float
    displaced: float
    steps_saved: float
    gain: float
    harm: float


class CostsView(NamedTuple):
    unused: int = 0


class Costs(Observer):
    size = len(CostFeatures._fields)
    has_facts = False

    def new_view(self, world: World) -> CostsView:
        return CostsView()


@inner
def write_costs(view: CostsView, world: World, dispatch: DispatchState, train: int, row: np.ndarray) -> None:
    me, service, limit = world.trains[train], world.services[train], world.clock[0].limit
    offer, is_offered = dispatch.offers[RIGHT], dispatch.offers[RIGHT].length > 0
    arrival = dispatch.offers[LEFT].arrival if dispatch.offers[LEFT].length > 0 else offer.arrival
    features = CostFeatures(
        off_map=1.0 * is_off_map(me),
        speed=1 / service.pace,
        clock=now(world) / limit,
        trip=by_limit(world, cells_to_go(world, train) * service.pace),
        stops_to_come=squash((service.last_leg - me.leg) / 2),
        delay=_compress(arrival - earliest_arrival(world, train)),
        due_slack=_compress(service.latest_arrival - arrival),
        limit_slack=by_limit(world, limit - arrival),
        is_offered=1.0 * is_offered,
        skips_stop=1.0 * offer.skips_stop,
        displaced=squash(offer.displaced / 2),
        steps_saved=_compress(arrival - offer.arrival) * is_offered,
        gain=_compress(offer.gain),
        harm=_compress(offer.harm),
    )
    put(row, 0, features)


@inline
def _compress(steps: float) -> float:
    """Into [-1, 1], on a scale that tells both 5 from 10 and 500 from 1,000."""
    return min(max(np.arcsinh(steps / _EVEN) / 5, -1.0), 1.0)
