"""A binary min-heap in a preallocated array. The caller keeps its size."""

import numpy as np

from flatgym.core.jit import inline, record

ENTRY = record(key=np.int64, value=np.int64)


@inline
def push(heap: np.ndarray, size: int, key: int, value: int) -> int:
    """Returns the new size."""
    child = size
    while child > 0 and heap[(child - 1) >> 1].key > key:
        heap[child] = heap[(child - 1) >> 1]
        child = (child - 1) >> 1
    heap[child].key, heap[child].value = key, value
    return size + 1


@inline
def pop(heap: np.ndarray, size: int) -> tuple[int, int]:
    """Returns the value with the least key, and the new size."""
    value, size = heap[0].value, size - 1
    parent, child = 0, 1
    while child < size:
        child += (child + 1 < size) & (heap[child + 1].key < heap[child].key)  # a branch would often be mispredicted
        if heap[child].key >= heap[size].key:
            break
        heap[parent] = heap[child]
        parent, child = child, 2 * child + 1
    heap[parent] = heap[size]
    return value, size
