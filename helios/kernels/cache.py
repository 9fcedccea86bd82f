"""Checks the rows that come to a cache, and takes rows out for RocksDB and for other workers.

A row's name is a pair of words: its table and its key.
"""

import numpy as np

from helios.kernels.compiler import brief_kernel, kernel, routine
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
    entries_of,
    find,
    flags_of,
    in_table,
    length_of,
    stride_of,
    table_of,
    text_of,
    with_length,
)
from helios.kernels.walk import (
    ABSENT,
    KNOWN_EMPTY,
    LOOKUP_ENTRIES,
    LOOKUP_KEY,
    LOOKUP_RESULT,
    LOOKUP_TABLE,
    LOOKUPS,
    OVERFLOWED,
    WHOLE,
    Route,
    walk,
)


@kernel
def rows_are_sound(
    rows: np.ndarray, starts: np.ndarray, reservoirs: int, tables: int, max_text: int, with_patches: bool
) -> bool:
    """Whether a run can be walked and written out without reading past any row."""
    for start in starts[:-1]:
        header = rows[start + 1]
        body, text, stride = length_of(header) - BODY, text_of(header), stride_of(header)
        flags = flags_of(header)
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


@routine
def _copied_length(store: Store, lookups: np.ndarray, lookup: int) -> int:
    position, entries = lookups[lookup, LOOKUP_RESULT], lookups[lookup, LOOKUP_ENTRIES]
    if position < 0:
        return BODY if position == KNOWN_EMPTY else 0
    header = store.arena[position + 1]
    return (
        length_of(header) if entries == WHOLE else min(length_of(header), BODY + entries * stride_of(header))
    )


@brief_kernel
def copied_words(store: Store, lookups: np.ndarray) -> int:
    """The length of what `copied_rows` gives."""
    words = 0
    for lookup in range(len(lookups)):
        words += _copied_length(store, lookups, lookup)
    return words


@brief_kernel
def copied_rows(store: Store, lookups: np.ndarray) -> np.ndarray:
    """The looked-up rows as a run, each cut to the entries that were wanted.

    One known to be empty is spelled out, and one on its way is left out.
    """
    rows, end = np.empty(copied_words(store, lookups), np.int64), 0
    for lookup in range(len(lookups)):
        position, length = lookups[lookup, LOOKUP_RESULT], _copied_length(store, lookups, lookup)
        if position >= 0:
            copy_words(rows, end, store.arena, position, length)
            rows[end + 1] = with_length(rows[end + 1] & ~(DIRTY | USED), length)
        elif position == KNOWN_EMPTY:
            rows[end], rows[end + 1] = (
                lookups[lookup, LOOKUP_KEY],
                in_table(BODY, lookups[lookup, LOOKUP_TABLE]),
            )
        end += length
    return rows


@routine
def _extent(header: int) -> int:
    """A vertex row with no features has no stride."""
    return entries_of(header) if stride_of(header) else length_of(header) - BODY


@brief_kernel
def put_longest(store: Store, rows: np.ndarray, starts: np.ndarray) -> None:
    """For rows that were cut: of two with one name, the one with more entries stays."""
    for start in starts[:-1]:
        key, header = rows[start], rows[start + 1]
        old = find(store, table_of(header), key)
        if old < 0 or _extent(header) > _extent(store.arena[old + 1]):
            copy_words(store.arena, claim(store, key, header), rows, start, length_of(header))


@brief_kernel
def lookups_of(store: Store, route: Route, seeds: np.ndarray) -> tuple[np.ndarray, bool, int]:
    """Every row that an answer for these seeds reads, whether they are too many to list, and how many are ABSENT."""
    reached = walk(store, route, seeds, False, True)
    counts = reached.counts
    return reached.lookups[: counts[LOOKUPS]], counts[OVERFLOWED] != 0, counts[ABSENT]


@brief_kernel
def located(store: Store, names: np.ndarray) -> np.ndarray:
    """Lookups of these whole rows, whose result is the position or -1."""
    lookups = np.full((len(names), LOOKUP_ENTRIES + 1), WHOLE, np.int64)
    for row in range(len(names)):
        lookups[row, LOOKUP_TABLE], lookups[row, LOOKUP_KEY] = names[row, 0], names[row, 1]
        lookups[row, LOOKUP_RESULT] = find(store, names[row, 0], names[row, 1])
    return lookups
