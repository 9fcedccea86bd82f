"""Which centers have something to expire: a binary min-heap of (time, center) pairs.

A pair is never moved or taken back. It is stale, and skipped, once its root is due at another time.
"""

import numpy as np

from helios.kernels.adjacency.layout import QUEUED
from helios.kernels.compiler import kernel, routine


@routine
def schedule(queue: np.ndarray, counters: np.ndarray, time_us: int, center: int) -> None:
    at = counters[QUEUED]
    counters[QUEUED] += 1
    while at and queue[(at - 1) >> 1, 0] > time_us:
        parent = (at - 1) >> 1
        queue[at, 0], queue[at, 1] = queue[parent, 0], queue[parent, 1]
        at = parent
    queue[at, 0], queue[at, 1] = time_us, center


@kernel
def pop_due(queue: np.ndarray, counters: np.ndarray, cutoff_us: int) -> None:
    """Takes off the pairs up to the cutoff, and leaves them in the places that the heap gives up."""
    size = counters[QUEUED]
    while size and queue[0, 0] <= cutoff_us:
        size -= 1
        time_us, center = queue[size, 0], queue[size, 1]
        queue[size, 0], queue[size, 1] = queue[0, 0], queue[0, 1]
        at = 0
        while 2 * at + 1 < size:
            child = 2 * at + 1
            if child + 1 < size and queue[child + 1, 0] < queue[child, 0]:
                child += 1
            if queue[child, 0] >= time_us:
                break
            queue[at, 0], queue[at, 1] = queue[child, 0], queue[child, 1]
            at = child
        queue[at, 0], queue[at, 1] = time_us, center
    counters[QUEUED] = size
