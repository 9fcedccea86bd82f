"""Reads the lanes of a traversal's ways. A kernel cannot take a list of arrays cheaply, so it takes their addresses."""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from helios.kernels.compiler import routine
from helios.kernels.memory import float32_at, float64_at, int32_at, int64_at, require_within
from helios.kernels.store.lanes import END, NO_LOWER_BOUND, NO_UPPER_BOUND, START

# The columns of `Ways.lanes`. An index that is not there has the address 0, and so has TTL_US.
SPANS, NEIGHBORS, TIMES, WEIGHTS, SUMS, LINKS, ENDS, SPAN_COUNT, ROW_COUNT, TTL_US, NEIGHBOR_TYPE = range(11)

# The columns of `Ways.types`. BASE is the number of vertices of the types before.
FIRST_WAY, END_WAY, KEYS, KEY_COUNT, BASE = range(5)


class Ways(NamedTuple):
    lanes: np.ndarray
    """Those of one center type stand together, in the plan's order."""
    types: np.ndarray


@routine
def about(ways: Ways, way: int, column: int) -> int:
    return ways.lanes[uint64(way), uint64(column)]  # an unsigned index spares Numba's check for negative ones


@routine
def span_of(ways: Ways, way: int, vertex: int) -> tuple[int, int]:
    if not 0 <= vertex < about(ways, way, SPAN_COUNT):
        return 0, 0
    spans = about(ways, way, SPANS)
    return int64_at(spans, 4 * vertex + START), int64_at(spans, 4 * vertex + END)


@routine
def _column(ways: Ways, way: int, column: int, row: int) -> int:
    require_within(row, about(ways, way, ROW_COUNT))
    return about(ways, way, column)


@routine
def word_at(ways: Ways, way: int, column: int, row: int) -> int:
    return int64_at(_column(ways, way, column, row), row)


@routine
def neighbor_at(ways: Ways, way: int, row: int) -> int:
    return int32_at(_column(ways, way, NEIGHBORS, row), row)


@routine
def weight_at(ways: Ways, way: int, row: int) -> float:
    return float32_at(_column(ways, way, WEIGHTS, row), row)


@routine
def sum_at(ways: Ways, way: int, row: int) -> float:
    return float64_at(_column(ways, way, SUMS, row), row)


@routine
def key_of(ways: Ways, kind: int, vertex: int) -> int:
    require_within(vertex, ways.types[kind, KEY_COUNT])
    return int64_at(ways.types[kind, KEYS], vertex)


@routine
def stands(ways: Ways, way: int, row: int, as_of_us: int) -> bool:
    """For a row that is no later than the moment."""
    return not about(ways, way, ENDS) or word_at(ways, way, ENDS, row) > as_of_us


@routine
def count_standing(ways: Ways, way: int, low: int, high: int, as_of_us: int) -> int:
    if not about(ways, way, ENDS):
        return high - low
    count = 0
    for row in range(low, high):
        count += word_at(ways, way, ENDS, row) > as_of_us
    return count


@routine
def expired_up_to(ways: Ways, way: int, clock_us: int) -> int:
    return clock_us - about(ways, way, TTL_US) if about(ways, way, TTL_US) else NO_LOWER_BOUND


@routine
def _first_after(ways: Ways, way: int, low: int, high: int, moment_us: int) -> int:
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if word_at(ways, way, TIMES, middle) > moment_us else (middle + 1, high)
    return low


@routine
def live_rows(ways: Ways, way: int, vertex: int, as_of_us: int, clock_us: int) -> tuple[int, int]:
    """The rows that had happened and had not expired."""
    low, high = span_of(ways, way, vertex)
    if as_of_us != NO_UPPER_BOUND:
        high = _first_after(ways, way, low, high, as_of_us)
    if about(ways, way, TTL_US):
        low = _first_after(ways, way, low, high, expired_up_to(ways, way, clock_us))
    return low, high
