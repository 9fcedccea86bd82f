"""Sums of messages in float64, which follow changes and know when rounding may have spoiled them.

A row has the sum, the number of messages, and its churn: the sizes of all that was added or removed since it was
made from the messages themselves. No value on the way was larger than the sum plus its churn, so that bounds what
each addition lost.
"""

import numpy as np

from helios.kernels.compiler import kernel, routine
from helios.kernels.embeddings.rows import AHEAD, prefetch_row

COUNT, CHURN, EXTRA_COLUMNS = 0, 1, 2  # after the sum

# A sum is made again once its churn is this many times its size. Large churn gets no such room, because a sum's
# size is that of its largest column, and the churn may have been in a small one.
_CHURN_TO_SIZE, _LARGE_CHURN = 1024.0, 2.0**20
_CHURN_OF_A_READ = 2.0**-10  # so that changes which are too small to count cannot round for ever


@routine
def _greatest_bits(bits: np.ndarray, mask: int) -> int:
    """Floats without their signs are in the order of their bits, with NaN last, and this loop can use vectors."""
    greatest = 0
    for column in range(len(bits)):
        greatest = max(greatest, bits[column] & mask)
    return greatest


@kernel
def add_messages(
    sums: np.ndarray,
    slots: np.ndarray,
    factors: np.ndarray,
    counts: np.ndarray,
    messages: np.ndarray,
    sources: np.ndarray,
    old: np.ndarray,
    old_rows: np.ndarray,
) -> None:
    """For each edge, adds `factor × (messages[source] − old[old_row])` to a slot, and `count` to its number.

    `counts`, or `old_rows`, may be empty. A negative slot is another shard's.
    """
    width, last = messages.shape[1], len(slots) - 1
    change, size = np.empty(width, np.float64), 0.0
    change_bits = change.view(np.int64)
    for edge in range(len(slots)):
        prefetch_row(sums, slots[min(edge + AHEAD, last)])
        if sources[min(edge + AHEAD, last)] != sources[min(edge + AHEAD - 1, last)]:
            prefetch_row(messages, sources[min(edge + AHEAD, last)])
        if edge == 0 or sources[edge] != sources[edge - 1]:
            message = messages[sources[edge]]
            for column in range(width):
                change[column] = message[column]
            if len(old_rows):
                message = old[old_rows[edge]]
                for column in range(width):
                    change[column] -= message[column]
            size = np.int64(_greatest_bits(change_bits, 2**63 - 1)).view(np.float64)
        if slots[edge] >= 0:
            total, factor = sums[slots[edge]], factors[edge]
            for column in range(width):
                total[column] += factor * change[column]
            total[width + CHURN] += abs(factor) * size
            if len(counts):
                total[width + COUNT] += counts[edge]


@kernel
def read_sums(sums: np.ndarray, slots: np.ndarray, is_mean: bool) -> tuple[np.ndarray, np.ndarray]:
    """The aggregates as float32, and the rows of those that must be made again."""
    width = sums.shape[1] - EXTRA_COLUMNS
    results, spoiled, count = np.empty((len(slots), width), np.float32), np.empty(len(slots), np.int64), 0
    result_bits = results.view(np.int32)
    for row in range(len(slots)):
        prefetch_row(sums, slots[min(row + AHEAD, len(slots) - 1)])
        total, result = sums[slots[row]], results[row]
        messages = max(total[width + COUNT], 1.0) if is_mean else 1.0
        share = 1.0 / messages
        for column in range(width):
            result[column] = total[column] * share
        size = messages * np.int32(_greatest_bits(result_bits[row], 2**31 - 1)).view(np.float32)
        churn = total[width + CHURN]
        total[width + CHURN] = churn + size * _CHURN_OF_A_READ
        if not churn <= size * (_CHURN_TO_SIZE if churn < _LARGE_CHURN else 1.0) < np.inf:
            spoiled[count] = row
            count += 1
    return results, spoiled[:count]
