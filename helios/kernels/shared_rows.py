"""Changes a `Store` that other processes are reading, with no lock.

A row that is in the index never changes, apart from its flags DIRTY and USED. Its successor is written
elsewhere, and published by one store to its slot. The old row is then *retired*: the caller must wait until
every read that was under way has ended before it calls the next kernel here, which may reuse that space.

A removed row leaves a TOMBSTONE in the index, since a reader would miss a slot that moved back past it.
"""

from typing import NamedTuple

import numpy as np

from helios.kernels.compiler import brief_kernel, kernel, routine
from helios.kernels.memory import clear_bits, copy_words, prefetch_word, store_word
from helios.kernels.rows import (
    BODY,
    DIRTY,
    END,
    FREE,
    FREE_WORDS,
    GONE,
    LOOK_AHEAD_WORDS,
    ROWS,
    SWEEP,
    USED,
    Store,
    index_entry,
    length_of,
    position_in,
    prefetch_for_sweep,
    prefetch_row,
    prefetch_slot,
    probe,
    row_hash,
    table_of,
)

# A shared store's further counters. A compaction has left a gap from SWEEP to GAP_END.
GAP_END, EVICT_WORDS, RETIRED, TOMBSTONES, COUNTERS = range(SWEEP + 1, SWEEP + 6)

TOMBSTONE = 1
"""The index entry of position 0, where the arena has NO_ROW."""
NO_ROW = (0, BODY | 0xFF << 24)  # of a table that no plan has
FIRST = BODY


class Space(NamedTuple):
    holes: np.ndarray
    """For each length, the position of a free place of just that length, or 0. Its header names the next."""
    retired: np.ndarray
    """The first RETIRED of these are the positions of retired rows."""


@routine
def _retire(store: Store, space: Space, position: int) -> None:
    space.retired[store.counters[RETIRED]] = position
    store.counters[RETIRED] += 1
    store.counters[FREE_WORDS] += length_of(store.arena[position + 1])


@routine
def _bury(store: Store, slot: int) -> None:
    store_word(store.index, slot, TOMBSTONE)
    store.counters[ROWS] -= 1
    store.counters[TOMBSTONES] += 1


@routine
def _take_end(store: Store, length: int) -> int:
    store.counters[END] += length
    return store.counters[END] - length


@routine
def _take(store: Store, space: Space, length: int) -> int:
    """A full row is replaced by one as long, so a steady stream needs no compaction."""
    if length >= len(space.holes) or not space.holes[length]:
        return _take_end(store, length)
    position = space.holes[length]
    space.holes[length] = store.arena[position + 1] & ~FREE
    prefetch_word(store.arena, space.holes[length])
    store.counters[FREE_WORDS] -= length
    return position


@brief_kernel
def reclaim(store: Store, space: Space) -> None:
    """Frees the retired rows. Those that a compaction has yet to reach are left to it."""
    arena, sweep = store.arena, store.counters[SWEEP]
    for position in space.retired[: store.counters[RETIRED]]:
        length = length_of(arena[position + 1])
        arena[position], arena[position + 1] = length, FREE
        if length < len(space.holes) and (sweep < 0 or position < sweep):
            arena[position + 1] |= space.holes[length]
            space.holes[length] = position
    store.counters[RETIRED] = 0


@brief_kernel
def cache_rows(
    store: Store, space: Space, rows: np.ndarray, starts: np.ndarray, flags: int
) -> tuple[int, np.ndarray]:
    """Gives the change in the number of rows that exist, and the names of those that were not DIRTY before."""
    arena, growth = store.arena, 0
    dirtied, count = np.empty((len(starts) - 1, 2), np.int64), 0
    for row in range(len(starts) - 1):
        if row + 17 < len(starts):
            prefetch_slot(store, table_of(rows[starts[row + 16] + 1]), rows[starts[row + 16]])
            prefetch_row(store, table_of(rows[starts[row + 8] + 1]), rows[starts[row + 8]])
        key, header = rows[starts[row]], rows[starts[row] + 1]
        slot, old = probe(store, table_of(header), key)
        old_header = arena[old + 1] if old >= 0 else GONE
        growth += (0 if header & GONE else 1) - (0 if old_header & GONE else 1)
        if not old_header & DIRTY:
            dirtied[count, 0], dirtied[count, 1] = table_of(header), key
            count += 1
        position = _take(store, space, length_of(header))
        copy_words(arena, position, rows, starts[row], length_of(header))
        arena[position + 1] = header | flags | old_header & USED
        store_word(store.index, slot, index_entry(table_of(header), key, position))
        if old >= 0:
            _retire(store, space, old)
        else:
            store.counters[ROWS] += 1
    return growth, dirtied[:count]


@brief_kernel
def mark_clean(store: Store, space: Space, names: np.ndarray) -> None:
    """For rows that RocksDB now has. An eviction needs no remembering after that."""
    for row in range(len(names)):
        slot, position = probe(store, names[row, 0], names[row, 1])
        clear_bits(store.arena, position + 1, DIRTY)
        if store.arena[position + 1] & GONE:
            _bury(store, slot)
            _retire(store, space, position)


@kernel
def copy_index(store: Store, old: np.ndarray) -> None:
    """Fills the store's empty index, which no reader knows yet, with the rows of an old one."""
    index, arena, mask = store.index, store.arena, len(store.index) - 1
    for at in range(len(old)):
        prefetch_word(arena, position_in(old[min(at + 32, len(old) - 1)]))
        if old[at] and old[at] != TOMBSTONE:
            position = position_in(old[at])
            slot = row_hash(table_of(arena[position + 1]), arena[position]) & mask
            while index[slot]:
                slot = (slot + 1) & mask
            index[slot] = old[at]
    store.counters[TOMBSTONES] = 0


@routine
def _move(store: Store, source: int, target: int) -> None:
    key, header = store.arena[source], store.arena[source + 1]
    copy_words(store.arena, target, store.arena, source, length_of(header))
    slot = probe(store, table_of(header), key)[0]
    store_word(store.index, slot, index_entry(table_of(header), key, target))


@kernel
def slide(store: Store, work_words: int, least_gap: int) -> int:
    """Moves the compaction on, and gives the work that is left. No row may be waiting to be reclaimed.

    Rows slide down into the gap as it was before this call, since readers may still be at the places that
    they leave. While the gap is shorter than `least_gap`, they go to the arena's end instead, which widens it.
    While EVICT_WORDS is above 0, rows that are neither DIRTY nor USED are dropped, and USED is cleared.
    """
    arena, counters, end = store.arena, store.counters, store.counters[END]
    target = counters[SWEEP]
    source = unread_end = ahead = counters[GAP_END]
    while source < end and work_words > 0:
        while ahead < min(source + LOOK_AHEAD_WORDS, end):
            ahead = prefetch_for_sweep(store, ahead)
        key, header = arena[source], arena[source + 1]
        if header & FREE:
            unread_end += key if unread_end == source else 0
            source += key
            continue
        length, evicts = length_of(header), counters[EVICT_WORDS] > 0
        stays, fits = target == source, target + length <= unread_end
        if evicts and not header & (DIRTY | USED):
            _bury(store, probe(store, table_of(header), key)[0])
            counters[EVICT_WORDS] -= length
            counters[FREE_WORDS] += length
        elif not (stays or fits) and source - target >= max(least_gap, length):
            break
        else:
            if evicts:
                clear_bits(arena, source + 1, USED)
            if stays:
                target = unread_end = source + length
            elif fits:
                _move(store, source, target)
                target += length
            else:
                _move(store, source, _take_end(store, length))
                counters[FREE_WORDS] += length
        source, work_words = source + length, work_words - length
    if source == counters[END]:
        counters[FREE_WORDS] -= source - target
        counters[END], counters[SWEEP], counters[EVICT_WORDS] = target, -1, 0
    else:
        counters[SWEEP], counters[GAP_END] = target, source
    return work_words
