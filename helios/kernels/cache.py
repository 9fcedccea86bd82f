"""Puts published rows into a cache's store, and takes rows out for RocksDB and for other workers.

A row's name is a pair of words: its table and its key.
"""

import numpy as np

from helios.kernels.compiler import brief_kernel, kernel
from helios.kernels.memory import copy_words
from helios.kernels.patches import STEPS, WHOLE_LENGTH
from helios.kernels.priority import ID
from helios.kernels.rows import (
    BODY,
    DIRTY,
    GONE,
    PATCH,
    USED,
    Store,
    claim,
    find,
    length_of,
    prefetch_row,
    prefetch_slot,
    remove,
    stride_of,
    table_of,
    text_of,
)
from helios.kernels.walk import KNOWN_EMPTY, LOOKUP_KEY, LOOKUP_RESULT, LOOKUP_TABLE, LOOKUPS, Route, walk


@kernel
def rows_are_sound(
    rows: np.ndarray, starts: np.ndarray, reservoirs: int, tables: int, max_text: int, with_patches: bool
) -> bool:
    """Whether a run can be walked and written out without reading past any row."""
    for start in starts[:-1]:
        header = rows[start + 1]
        body, text, stride = length_of(header) - BODY, text_of(header), stride_of(header)
        flags = header >> 56 << 56
        if flags == PATCH and with_patches and table_of(header) < reservoirs and length_of(header) > STEPS:
            body = rows[start + WHOLE_LENGTH] - BODY
            if not 0 < body < length_of(-1) - BODY:
                return False
        elif flags not in (0, GONE):
            return False
        if table_of(header) >= tables or text > max_text:
            return False
        if table_of(header) >= reservoirs or not body:
            if body != text + stride:
                return False
        elif stride < ID + text or body % stride:
            return False
    return starts[-1] == len(rows)


@brief_kernel
def cache_rows(store: Store, rows: np.ndarray, starts: np.ndarray, flags: int) -> tuple[int, np.ndarray]:
    """Gives the change in the number of rows that exist, and the names of those that were not DIRTY before."""
    arena, growth = store.arena, 0
    dirtied, count = np.empty((len(starts) - 1, 2), np.int64), 0
    for row in range(len(starts) - 1):
        if row + 17 < len(starts):
            prefetch_slot(store, table_of(rows[starts[row + 16] + 1]), rows[starts[row + 16]])
            prefetch_row(store, table_of(rows[starts[row + 8] + 1]), rows[starts[row + 8]])
        key, header = rows[starts[row]], rows[starts[row] + 1]
        old = find(store, table_of(header), key)
        old_header = arena[old + 1] if old >= 0 else GONE
        growth += (0 if header & GONE else 1) - (0 if old_header & GONE else 1)
        if not old_header & DIRTY:
            dirtied[count, 0], dirtied[count, 1] = table_of(header), key
            count += 1
        position = claim(store, key, header | flags | old_header & USED)
        copy_words(arena, position + BODY, rows, starts[row] + BODY, length_of(header) - BODY)
    return growth, dirtied[:count]


@brief_kernel
def copied_rows(store: Store, lookups: np.ndarray) -> np.ndarray:
    """The looked-up rows as a run. One known to be empty is spelled out, and one on its way is left out."""
    room = 0
    for position in lookups[:, LOOKUP_RESULT]:
        room += length_of(store.arena[position + 1]) if position >= 0 else BODY
    rows, end = np.empty(room, np.int64), 0
    for lookup in range(len(lookups)):
        position = lookups[lookup, LOOKUP_RESULT]
        if position >= 0:
            copy_words(rows, end, store.arena, position, length_of(store.arena[position + 1]))
            rows[end + 1] &= ~(DIRTY | USED)
        elif position == KNOWN_EMPTY:
            rows[end], rows[end + 1] = lookups[lookup, LOOKUP_KEY], BODY | lookups[lookup, LOOKUP_TABLE] << 24
        else:
            continue
        end += length_of(rows[end + 1])
    return rows[:end]


@brief_kernel
def lookups_of(store: Store, route: Route, seeds: np.ndarray, disjoint: bool) -> np.ndarray:
    """Every row that an answer for these seeds reads: its name, and what was found."""
    reached = walk(store, route, seeds, disjoint)
    return reached.lookups[: reached.counts[LOOKUPS]]


@brief_kernel
def located(store: Store, names: np.ndarray) -> np.ndarray:
    """Lookups of these names, whose result is the position or -1."""
    lookups = np.empty((len(names), LOOKUP_RESULT + 1), np.int64)
    for row in range(len(names)):
        lookups[row, LOOKUP_TABLE], lookups[row, LOOKUP_KEY] = names[row, 0], names[row, 1]
        lookups[row, LOOKUP_RESULT] = find(store, names[row, 0], names[row, 1])
    return lookups


@brief_kernel
def mark_clean(store: Store, names: np.ndarray) -> None:
    """For rows that RocksDB now has. An eviction needs no remembering after that."""
    for row in range(len(names)):
        position = find(store, names[row, 0], names[row, 1])
        store.arena[position + 1] &= ~DIRTY
        if store.arena[position + 1] & GONE:
            remove(store, names[row, 0], names[row, 1])
