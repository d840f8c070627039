"""A trained dense network as a policy. It takes the best-scored choice that its mask allows, and nothing else acts."""

import numpy as np

from flatgym.agents.learners.compiled_mlp import CompiledMlp, best_allowed, score_row
from flatgym.agents.policy import Policy
from flatgym.core.jit import NONE, kernel
from flatgym.engines.world import World
from flatgym.episode.decisions import commit, next_decision, open_round
from flatgym.episode.dispatcher import Dispatcher
from flatgym.masks.registry import MaskState
from flatgym.observations.facts import write_facts
from flatgym.observations.observer import Observer, View
from flatgym.observations.registry import write_view
from flatgym.routing.driver import drive
from flatgym.routing.routes import DispatchState
from flatgym.routing.traffic import Traffic, new_traffic


class DensePolicy(Policy):
    def __init__(self, mask: str, observer: Observer, mlp: CompiledMlp) -> None:
        self.mask, self.observer, self.mlp = mask, observer, mlp

    def start(self, world: World) -> None:
        self.dispatcher = Dispatcher(world, self.mask)
        row, scores = np.zeros(self.observer.size, np.float32), np.zeros(3, np.float32)
        self._sight = new_traffic(world), self.observer.has_facts, self.observer.new_view(world), row, scores

    def act(self) -> np.ndarray:
        dispatcher = self.dispatcher
        _play_round(dispatcher.mask_state, dispatcher.world, dispatcher.dispatch, self.mlp, *self._sight)
        return dispatcher.dispatch.actions


@kernel
def _play_round(
    mask_state: MaskState,
    world: World,
    dispatch: DispatchState,
    mlp: CompiledMlp,
    traffic: Traffic,
    has_facts: bool,
    view: View,
    row: np.ndarray,
    scores: np.ndarray,
) -> None:
    open_round(mask_state, world, dispatch)
    while True:
        train = next_decision(mask_state, world, dispatch)
        if train == NONE:
            break
        if has_facts:
            write_facts(traffic, world, dispatch, train, row)
        write_view(view, world, dispatch, train, row)
        score_row(mlp, row, scores)
        commit(mask_state, world, dispatch, train, best_allowed(scores, dispatch.statuses[train].mask), True)
    drive(world, dispatch)
