"""A table whose rows each have the stamp of their last change, so that any number of readers can follow it."""

from typing import NamedTuple

import numpy as np

from helios.kernels.compiler import kernel, routine
from helios.kernels.embeddings.rows import AHEAD, copy_row, differs, prefetch_row
from helios.kernels.memory import prefetch_word

ABSENT, FINITE, NOT_FINITE = range(3)
BLOCK_BITS = 8
_EXPONENT = 0x7F800000


class Stamped(NamedTuple):
    values: np.ndarray
    stamps: np.ndarray
    states: np.ndarray
    block_stamps: np.ndarray
    """The latest in each block of rows, so that a reader of a large table skips most of it."""


@routine
def _is_finite(bits: np.ndarray) -> bool:
    greatest = np.int32(0)
    for column in range(len(bits)):
        greatest = max(greatest, np.int32(bits[column] & _EXPONENT))
    return greatest != _EXPONENT


@kernel
def put_rows(
    table: Stamped, rows: np.ndarray, values: np.ndarray, present: np.ndarray, stamp: int, counts: np.ndarray
) -> tuple[int, np.ndarray]:
    """Gives how many rows changed, and those that came or went. `counts` follows the number in each state."""
    flipped, flips, changes = np.empty(len(rows), np.int64), 0, 0
    stored_bits, bits = table.values.view(np.int32), values.view(np.int32)
    for index in range(len(rows)):
        row, ahead = rows[index], rows[min(index + AHEAD, len(rows) - 1)]
        prefetch_row(table.values, ahead)
        prefetch_word(table.stamps, ahead)
        prefetch_word(table.states, ahead >> 3)
        if present[index] != (table.states[row] != ABSENT):
            flipped[flips] = row
            flips += 1
        elif not differs(stored_bits[row], bits[index]):
            continue
        state = ABSENT if not present[index] else FINITE if _is_finite(bits[index]) else NOT_FINITE
        counts[table.states[row]] -= 1
        counts[state] += 1
        table.states[row], table.stamps[row], table.block_stamps[row >> BLOCK_BITS] = state, stamp, stamp
        copy_row(table.values, row, values, index)
        changes += 1
    return changes, flipped[:flips]


@kernel
def stamped_after(table: Stamped, after: int, start: int, end: int, most: int) -> tuple[np.ndarray, int]:
    """Up to `most` rows from `start` on that have a later stamp, and the row at which the search stopped."""
    rows, count, at = np.empty(min(most, end - start), np.int64), 0, start
    while at < end and count < most:
        if table.block_stamps[at >> BLOCK_BITS] > after:
            rows[count] = at
            count += table.stamps[at] > after
            at += 1
        else:
            at = min(end, (at >> BLOCK_BITS) + 1 << BLOCK_BITS)
    return rows[:count], at
