"""Which of the remembered decisions to learn from."""

import numpy as np

from flatgym.core.jit import kernel


class Uniform:
    def __init__(self, capacity: int) -> None:
        pass

    def admit(self, places: np.ndarray) -> None:
        """New decisions have been written here."""

    def sample(self, filled: int, count: int, random: np.random.Generator) -> np.ndarray:
        return random.integers(filled, size=count)

    def weights(self, places: np.ndarray, beta: float) -> np.ndarray:
        """What undoes the sampling's bias: nothing of it with `beta` 0, and all with 1."""
        return np.ones(len(places), np.float32)

    def update(self, places: np.ndarray, errors: np.ndarray) -> None:
        """These decisions were found to be this far from their targets."""


class Prioritized(Uniform):
    """In proportion to a power of the last error (Schaul et al. 2016), by a tree of sums."""

    ALPHA = 0.6
    FLOOR = 1e-3  # so that every decision can be drawn

    def __init__(self, capacity: int) -> None:
        self._leaves = 1 << (capacity - 1).bit_length()
        self._sums = np.zeros(2 * self._leaves)
        self._fresh = 1.0

    def admit(self, places: np.ndarray) -> None:
        self._set(places, np.full(len(places), self._fresh))

    def sample(self, filled: int, count: int, random: np.random.Generator) -> np.ndarray:
        places = np.empty(count, np.int64)
        _descend(self._sums, random.random(count) * self._sums[1], places)
        return np.minimum(places, filled - 1)  # rounding can overshoot

    def weights(self, places: np.ndarray, beta: float) -> np.ndarray:
        weights = self._sums[self._leaves + places] ** -beta
        return (weights / weights.mean()).astype(np.float32)

    def update(self, places: np.ndarray, errors: np.ndarray) -> None:
        priorities = (np.abs(errors, dtype=np.float64) + self.FLOOR) ** self.ALPHA
        self._set(places, priorities)
        # Most decisions are drawn only once or twice, so the usual all-time maximum would drown the errors.
        self._fresh = float(np.quantile(priorities, 0.9))

    def _set(self, places: np.ndarray, priorities: np.ndarray) -> None:
        _set_leaves(self._sums, self._leaves + places, priorities)


REPLAYS = {"uniform": Uniform, "prioritized": Prioritized}


@kernel
def _set_leaves(sums: np.ndarray, leaves: np.ndarray, priorities: np.ndarray) -> None:
    for index in range(len(leaves)):
        node = leaves[index]
        sums[node] = priorities[index]
        while node > 1:
            node >>= 1
            sums[node] = sums[2 * node] + sums[2 * node + 1]


@kernel
def _descend(sums: np.ndarray, marks: np.ndarray, places: np.ndarray) -> None:
    leaves = len(sums) // 2
    for index in range(len(marks)):
        node, mark = 1, marks[index]
        while node < leaves:
            node *= 2
            if mark >= sums[node]:
                mark -= sums[node]
                node += 1
        places[index] = node - leaves
