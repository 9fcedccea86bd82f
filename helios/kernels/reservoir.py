"""Folds edges into reservoirs. A row holds its center's best entries, best first, so the fold is a set union
cut at the table's size: the same in any order, and unchanged by repeats."""

import numpy as np

from helios.kernels.compiler import kernel, routine
from helios.kernels.hashing import group_rows, number_keys
from helios.kernels.memory import copy_words, prefetch_word, prefetch_words
from helios.kernels.priority import (
    BY_INT_ID,
    BY_STRING_ID,
    TOP_K,
    Ranking,
    can_be_drawn,
    compare,
    compare_identities,
)
from helios.kernels.rows import BODY, Store, entries_of, find_rows, length_of, make_header


@routine
def offer(ranking: Ranking, row: np.ndarray, body: int, count: int, entries: np.ndarray, entry: int) -> int:
    """Puts an entry among the `count` at row[body]. Gives their new count, or -1 if they stay as they are."""
    stride = ranking.stride
    if count == ranking.size and compare(ranking, entries, entry, row, body + (count - 1) * stride) <= 0:
        return -1
    low, high = 0, count
    while low < high:
        middle = (low + high) >> 1
        order = compare(ranking, entries, entry, row, body + middle * stride)
        if order == 0:
            return -1
        low, high = (low, middle) if order > 0 else (middle + 1, high)
    displaced = min(count, ranking.size - 1)
    if ranking.identity == BY_INT_ID or ranking.identity == BY_STRING_ID:
        # Of two records of one edge, the one that wins the tie also ranks first.
        for other in range(count):
            if compare_identities(ranking, entries, entry, row, body + other * stride) == 0:
                if other < low:
                    return -1
                displaced = other
    at = body + low * stride
    copy_words(row, at + stride, row, at, (displaced - low) * stride)
    copy_words(row, at, entries, entry, stride)
    return max(count, displaced + 1)


@kernel
def merged_rows(
    store: Store, ranking: Ranking, centers: np.ndarray, entries: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that these entries change, as they then are, and their starts. The store is only read."""
    keys, groups = number_keys(centers)
    order, bounds = group_rows(groups, len(keys))
    positions, arena, stride = find_rows(store, keys), store.arena, ranking.stride
    grouped = np.empty(len(order) * stride, np.int64)
    for member in range(len(order)):
        if member + 16 < len(order):
            prefetch_word(entries, order[member + 16] * stride)
        for word in range(stride):
            grouped[member * stride + word] = entries[order[member] * stride + word]
    entries = grouped
    counts, room = np.zeros(len(keys), np.int64), 0
    for group in range(len(keys)):
        if group + 16 < len(keys):
            prefetch_word(arena, positions[group + 16] + 1)
        if positions[group] >= 0:
            counts[group] = entries_of(arena[positions[group] + 1])
        room += BODY + stride * min(ranking.size, counts[group] + bounds[group + 1] - bounds[group])
    rows, starts, end, made = np.empty(room, np.int64), np.zeros(len(keys) + 1, np.int64), 0, 0
    for group in range(len(keys)):
        if group + 4 < len(keys):
            # A new edge mostly enters a TopK row, and mostly fails against a full random row's last entry.
            ahead = counts[group + 4]
            first = ahead - 1 if ahead == ranking.size and ranking.strategy != TOP_K else 0
            prefetch_words(arena, positions[group + 4] + BODY + first * stride, (ahead - first) * stride)
        count, old, copied, changed = counts[group], positions[group] + BODY, False, False
        # Last first: streams mostly run forward in time, and then the rest fail the first comparison.
        for member in range(bounds[group + 1] - 1, bounds[group] - 1, -1):
            entry = member * stride
            if not can_be_drawn(ranking, entries, entry):
                continue
            if not copied:
                if (
                    count == ranking.size
                    and compare(ranking, entries, entry, arena, old + (count - 1) * stride) <= 0
                ):
                    continue
                if count:
                    copy_words(rows, end + BODY, arena, old, count * stride)
                copied = True
            offered = offer(ranking, rows, end + BODY, count, entries, entry)
            if offered >= 0:
                count, changed = offered, True
        if changed:
            rows[end], rows[end + 1] = (
                keys[group],
                make_header(BODY + count * stride, ranking.id_words, stride),
            )
            end, made = end + length_of(rows[end + 1]), made + 1
            starts[made] = end
    return rows[:end], starts[: made + 1]
