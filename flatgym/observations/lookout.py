"""Observations of one dispatcher's trains."""

import numpy as np

from flatgym.dispatch.dispatcher import Dispatcher
from flatgym.dispatch.traffic import new_traffic
from flatgym.observations.observer import Observer
from flatgym.observations.registry import write_views
from flatgym.stepping import write_asked_facts, write_round_facts


class Lookout:
    def __init__(self, observer: Observer, dispatcher: Dispatcher) -> None:
        self.observer, self.dispatcher = observer, dispatcher
        self.traffic = new_traffic(dispatcher.world)
        self.view = observer.new_view(dispatcher.world)

    def observe(self, trains: np.ndarray) -> np.ndarray:
        """A row for each of these trains, after `Dispatcher.survey`."""
        dispatcher, trains = self.dispatcher, np.asarray(trains, np.int64)
        rows = np.empty((len(trains), self.observer.size), np.float32)
        if self.observer.has_facts:
            write_round_facts(dispatcher.guard, self.traffic, dispatcher.world, dispatcher.desk, trains, rows)
        write_views(self.view, dispatcher.world, dispatcher.desk, trains, rows)
        return rows

    def observe_asked(self, train: int) -> np.ndarray:
        """A batch of one row, for the train that `Dispatcher.next_decision` has just returned."""
        dispatcher, rows = self.dispatcher, np.empty((1, self.observer.size), np.float32)
        if self.observer.has_facts:
            write_asked_facts(self.traffic, dispatcher.world, dispatcher.desk, train, rows[0])
        write_views(self.view, dispatcher.world, dispatcher.desk, np.array([train], np.int64), rows)
        return rows
