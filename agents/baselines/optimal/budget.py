"""The time and memory that a solver may use."""

import time
from collections.abc import Callable

MEMORY_LIMIT = 500 * 2**20  # bytes, by the searches' own estimates
_SEARCH_SHARE = 0.9  # freeing a search's memory takes the rest of the time


class OverBudget(Exception):
    """Ends a search. The message says which limit was met."""


class Budget:
    def __init__(self, seconds: float, clock: Callable[[], float] = time.perf_counter) -> None:
        self.seconds, self.clock = seconds, clock
        self.kept = 0  # bytes that outlive a single search
        self.expanded = 0  # nodes of the solver's main search
        self._deadline = clock() + _SEARCH_SHARE * seconds

    def seconds_left(self) -> float:
        return self._deadline - self.clock()

    def check(self, held: int = 0) -> None:
        """Every loop that can run long calls this, with the bytes that it holds."""
        if self.clock() >= self._deadline:
            raise self.out_of_time()
        if self.kept + held > MEMORY_LIMIT:
            raise OverBudget("it reached its memory limit")

    def out_of_time(self) -> OverBudget:
        return OverBudget(f"it reached its time limit of {self.seconds:g} s")
