"""A trained dense network as a policy. It takes the best-scored choice that its mask allows, and nothing else acts."""

import numpy as np

from flatgym.agents.learners.scorer import Scorer, best_allowed, score_row
from flatgym.agents.policy import Policy
from flatgym.dispatch.decisions import commit, next_decision, open_round
from flatgym.dispatch.desk import Desk
from flatgym.dispatch.dispatcher import Dispatcher
from flatgym.dispatch.driver import drive
from flatgym.dispatch.traffic import Traffic, new_traffic
from flatgym.jit import NONE, kernel
from flatgym.masks.registry import Guard
from flatgym.observations.facts import write_facts
from flatgym.observations.observer import Observer, View
from flatgym.observations.registry import write_view
from flatgym.world import World


class DensePolicy(Policy):
    def __init__(self, mask: str, observer: Observer, scorer: Scorer) -> None:
        self.mask, self.observer, self.scorer = mask, observer, scorer

    def start(self, world: World) -> None:
        self.dispatcher = Dispatcher(world, self.mask)
        row, scores = np.zeros(self.observer.size, np.float32), np.zeros(3, np.float32)
        self._sight = new_traffic(world), self.observer.has_facts, self.observer.new_view(world), row, scores

    def act(self) -> np.ndarray:
        dispatcher = self.dispatcher
        _play_round(dispatcher.guard, dispatcher.world, dispatcher.desk, self.scorer, *self._sight)
        return dispatcher.desk.actions


@kernel
def _play_round(
    guard: Guard,
    world: World,
    desk: Desk,
    scorer: Scorer,
    traffic: Traffic,
    has_facts: bool,
    view: View,
    row: np.ndarray,
    scores: np.ndarray,
) -> None:
    open_round(guard, world, desk)
    while True:
        train = next_decision(guard, world, desk)
        if train == NONE:
            break
        if has_facts:
            write_facts(traffic, world, desk, train, row)
        write_view(view, world, desk, train, row)
        score_row(scorer, row, scores)
        commit(guard, world, desk, train, best_allowed(scores, desk.duties[train].mask), True)
    drive(world, desk)
