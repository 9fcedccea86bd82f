"""A lane: columns in which each vertex has one span of rows, in time order, with some room after it."""

from typing import NamedTuple

import numpy as np

from helios.kernels.compiler import kernel, routine
from helios.kernels.memory import copy_bytes, prefetch_word

# The columns of a lane's spans. CARRY is for the index of sums.
START, END, LIMIT, CARRY = range(4)

# The columns of a list of changes: a vertex, the first of its rows that changed, and how many it had.
VERTEX, FIRST, OLD_COUNT = range(3)

# The columns of a list of moves.
FROM, TO, COUNT = range(3)

NO_LOWER_BOUND, NO_UPPER_BOUND = -(2**62), 2**62


class Rows(NamedTuple):
    neighbor: np.ndarray
    """A vertex's number, as int32."""
    time_us: np.ndarray
    weight: np.ndarray
    """Infinity marks a delete, which so wins every tie."""
    extra: np.ndarray
    """For each row, the words of its edge ID, and then its features."""


@routine
def first_after(time_us: np.ndarray, low: int, high: int, moment_us: int) -> int:
    if low == high or time_us[low] > moment_us:
        return low
    if time_us[high - 1] <= moment_us:
        return high
    count = high - low
    while count > 1:
        half = count >> 1
        low += half * (time_us[low + half] <= moment_us)
        count -= half
    return low + 1


@kernel
def live_spans(
    spans: np.ndarray, time_us: np.ndarray, vertices: np.ndarray, after_us: np.ndarray, as_of_us: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The start and end of each vertex's rows with after < time ≤ as_of."""
    starts, ends = np.zeros(len(vertices), np.int64), np.zeros(len(vertices), np.int64)
    for index in range(len(vertices)):
        if 0 <= vertices[index] < len(spans):
            starts[index], ends[index] = spans[vertices[index], START], spans[vertices[index], END]
    for index in range(len(vertices)):
        if after_us[index] == NO_LOWER_BOUND and as_of_us[index] == NO_UPPER_BOUND:
            continue
        if index + 8 < len(vertices):
            prefetch_word(time_us, starts[index + 8])
            prefetch_word(time_us, (starts[index + 8] + ends[index + 8]) >> 1)
            prefetch_word(time_us, ends[index + 8] - 1)
        ends[index] = first_after(time_us, starts[index], ends[index], as_of_us[index])
        starts[index] = first_after(time_us, starts[index], ends[index], after_us[index])
    return starts, ends


@kernel
def move_rows(target: np.ndarray, source: np.ndarray, row_bytes: int, moves: np.ndarray) -> None:
    """For one column, as bytes. The target may be the source."""
    for move in range(len(moves)):
        to, start, count = moves[move, TO], moves[move, FROM], moves[move, COUNT]
        copy_bytes(target, to * row_bytes, source, start * row_bytes, count * row_bytes)
