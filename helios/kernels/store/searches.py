"""Many binary searches, a probe of each in turn. Their cache misses overlap, and none has a branch to mispredict."""

import numpy as np
from numpy import uint64

from helios.kernels.compiler import routine, subroutine
from helios.kernels.memory import int64_at, prefetch_address

# The columns of a table of searches. _QUEUE lists those that are not done.
_COLUMN, _LOW, _COUNT, _TARGET, _QUEUE = range(5)
SEARCH_WORDS = 5


@routine
def set_search(searches: np.ndarray, search: int, column: int, low: int, high: int, target: int) -> None:
    """For the first of some sorted words that is above the target. Floats of 0 or more sort as their bits do."""
    at = uint64(search)
    searches[at, _COLUMN], searches[at, _LOW] = column, low
    searches[at, _COUNT], searches[at, _TARGET] = high - low, target
    prefetch_address(column + 4 * (low + high))


@routine
def found(searches: np.ndarray, search: int) -> int:
    return searches[uint64(search), _LOW]


@subroutine
def run_searches(searches: np.ndarray, count: int) -> int:
    """Gives the number of probes."""
    waiting = probes = 0
    for search in range(count):
        searches[uint64(waiting), _QUEUE] = search
        waiting += searches[uint64(search), _COUNT] > 0
    while waiting:
        probes += waiting
        left = 0
        for place in range(waiting):
            at = uint64(searches[uint64(place), _QUEUE])
            column, low, length = searches[at, _COLUMN], searches[at, _LOW], searches[at, _COUNT]
            half = length >> 1
            goes_on = np.int64(int64_at(column, low + half) <= searches[at, _TARGET])
            low, length = low + (half + 1 & -goes_on), length - goes_on >> 1
            searches[at, _LOW], searches[at, _COUNT] = low, length
            prefetch_address(column + 8 * (low + (length >> 1)))
            searches[uint64(left), _QUEUE] = at
            left += length > 0
        waiting = left
    return probes
