"""Rows of any length in one flat array, with a hash index. Every table in Helios is one of these.

A row is int64 words: its key, a header, and a body. Rows have the same form in a table, on the log,
in a checkpoint and in RocksDB, so a run of them ("rows") moves between those by copying.

The header holds, from bit 0: the row's length in words (24 bits), its table's number (8), the words
of its text (8), its stride (16), and flags. A reservoir row's body is entries of `stride` words, each
with an edge ID of `text` words. A vertex row's body is its ID text, then `stride` words of features.
"""

from typing import NamedTuple

import numpy as np

from helios.kernels.compiler import kernel, routine
from helios.kernels.hashing import BUCKET_STREAM, BUCKETS, absorb, place
from helios.kernels.memory import copy_words, load_word, prefetch_word, prefetch_words

BODY = 2
"""Where a row's body starts, and so the length of an empty row."""

GONE = 1 << 56  # no such row: an eviction on the log, a remembered absence in a cache
DIRTY = 1 << 57  # in a cache: RocksDB does not have this yet
USED = 1 << 58  # in a cache: read since the last sweep
FREE = 1 << 59  # not a row but free space, whose length stands in place of the key
PATCH = 1 << 60  # on the log: not the row but its change, as `patches` lays it out

# The counters of a store.
END, ROWS, FREE_WORDS, SWEEP = range(4)

LOOK_AHEAD_WORDS = 512
_POSITION_BITS = 40
_POSITION_MASK = (1 << _POSITION_BITS) - 1


class Store(NamedTuple):
    """`arena[:END]` is rows and free space, back to back. The caller keeps room in both arrays.

    `index` is open-addressed and a power of two long. A slot is 0, or the top bits of a row's hash over
    its position + 1. SWEEP is where the compaction under way has got to, or -1.
    """

    index: np.ndarray
    arena: np.ndarray
    counters: np.ndarray


@routine
def make_header(length: int, text: int, stride: int) -> int:
    return length | text << 32 | stride << 40


@routine
def in_table(header: int, table: int) -> int:
    """For a header of table 0, as `make_header` gives."""
    return header | table << 24


@routine
def with_length(header: int, length: int) -> int:
    return header - length_of(header) + length


@routine
def flags_of(header: int) -> int:
    return header >> 56 << 56


@routine
def length_of(header: int) -> int:
    return header & 0xFFFFFF


@routine
def table_of(header: int) -> int:
    return (header >> 24) & 0xFF


@routine
def text_of(header: int) -> int:
    return (header >> 32) & 0xFF


@routine
def stride_of(header: int) -> int:
    return (header >> 40) & 0xFFFF


@routine
def entries_of(header: int) -> int:
    return (length_of(header) - BODY) // stride_of(header) if length_of(header) > BODY else 0


@routine
def row_hash(table: int, key: int) -> int:
    return absorb((table + 1) << 55, key)


@routine
def prefetch_slot(store: Store, table: int, key: int) -> None:
    prefetch_word(store.index, row_hash(table, key) & (len(store.index) - 1))


@routine
def likely_position(store: Store, table: int, key: int) -> int:
    """For after `prefetch_slot`. It guesses that the row is in its first slot."""
    return position_in(store.index[row_hash(table, key) & (len(store.index) - 1)])


@routine
def prefetch_row(store: Store, table: int, key: int) -> None:
    position = likely_position(store, table, key)
    prefetch_word(store.arena, position)
    prefetch_word(store.arena, position + 8)


@routine
def index_entry(table: int, key: int, position: int) -> int:
    return row_hash(table, key) & ~_POSITION_MASK | (position + 1)


@routine
def position_in(entry: int) -> int:
    """-1 for an empty slot's."""
    return (entry & _POSITION_MASK) - 1


@routine
def probe(store: Store, table: int, key: int) -> tuple[int, int]:
    """The row's slot and position, or the empty slot where it would go and -1.

    It reads each slot once, because in a shared table another process may change it.
    """
    index, arena = store.index, store.arena
    hashed, mask = row_hash(table, key), len(index) - 1
    slot = hashed & mask
    entry = load_word(index, slot)
    while entry:
        if not (entry ^ hashed) >> _POSITION_BITS:
            position = position_in(entry)
            if arena[position] == key and table_of(arena[position + 1]) == table:
                break
        slot = (slot + 1) & mask
        entry = load_word(index, slot)
    return slot, position_in(entry)


@routine
def find(store: Store, table: int, key: int) -> int:
    """The row's position in the arena, or -1."""
    return probe(store, table, key)[1]


@routine
def _release(store: Store, position: int) -> None:
    length = length_of(store.arena[position + 1])
    store.arena[position], store.arena[position + 1] = length, FREE
    store.counters[FREE_WORDS] += length


@routine
def claim(store: Store, key: int, header: int) -> int:
    """Makes the place for a row, instead of any that it had, and gives its position. The body is not set."""
    table, counters = table_of(header), store.counters
    slot, position = probe(store, table, key)
    if position < 0 or length_of(store.arena[position + 1]) != length_of(header):
        if position < 0:
            counters[ROWS] += 1
        else:
            _release(store, position)
        position = counters[END]
        counters[END] += length_of(header)
        store.index[slot] = index_entry(table, key, position)
    store.arena[position], store.arena[position + 1] = key, header
    return position


@routine
def remove(store: Store, table: int, key: int) -> None:
    index, arena, mask = store.index, store.arena, len(store.index) - 1
    hole, position = probe(store, table, key)
    if position < 0:
        return
    _release(store, position)
    store.counters[ROWS] -= 1
    # Later slots of the run move back, so that lookups need no tombstones.
    slot = (hole + 1) & mask
    while index[slot]:
        position = position_in(index[slot])
        home = row_hash(table_of(arena[position + 1]), arena[position])
        if (slot - home) & mask >= (slot - hole) & mask:
            index[hole], hole = index[slot], slot
        slot = (slot + 1) & mask
    index[hole] = 0


@routine
def next_row(store: Store, position: int) -> int:
    """The first row at or after a position in the arena, or END."""
    while position < store.counters[END] and store.arena[position + 1] & FREE:
        position += store.arena[position]
    return position


@kernel
def row_starts(rows: np.ndarray) -> np.ndarray:
    """Where each row of a run starts, and then the run's end. It stops early at a length that does not fit."""
    count = position = 0
    while position + BODY <= len(rows) and BODY <= length_of(rows[position + 1]) <= len(rows) - position:
        count, position = count + 1, position + length_of(rows[position + 1])
    starts = np.zeros(count + 1, np.int64)
    for row in range(count):
        starts[row + 1] = starts[row] + length_of(rows[starts[row] + 1])
    return starts


@kernel
def put_rows(store: Store, rows: np.ndarray, starts: np.ndarray, keep_empty: bool) -> None:
    for row in range(len(starts) - 1):
        if row + 9 < len(starts):
            prefetch_slot(store, table_of(rows[starts[row + 8] + 1]), rows[starts[row + 8]])
            prefetch_row(store, table_of(rows[starts[row + 4] + 1]), rows[starts[row + 4]])
            prefetch_word(rows, starts[min(row + 16, len(starts) - 1)])
        start = starts[row]
        key, header = rows[start], rows[start + 1]
        if keep_empty or length_of(header) > BODY:
            copy_words(store.arena, claim(store, key, header), rows, start, length_of(header))
        else:
            remove(store, table_of(header), key)


@kernel
def find_rows(store: Store, keys: np.ndarray) -> np.ndarray:
    """The position of each key's row in table 0, or -1."""
    positions = np.empty(len(keys), np.int64)
    for row in range(len(keys)):
        if row + 16 < len(keys):
            prefetch_slot(store, 0, keys[row + 16])
            prefetch_row(store, 0, keys[row + 8])
        positions[row] = find(store, 0, keys[row])
    return positions


@kernel
def keys_in_buckets(store: Store, first: int, end: int) -> np.ndarray:
    keys, count = np.empty(store.counters[ROWS], np.int64), 0
    position = next_row(store, 0)
    while position < store.counters[END]:
        if first <= place(store.arena[position], BUCKET_STREAM, BUCKETS) < end:
            keys[count] = store.arena[position]
            count += 1
        position = next_row(store, position + length_of(store.arena[position + 1]))
    return keys[:count]


@kernel
def build_index(store: Store) -> None:
    """Fills an empty index from the arena."""
    arena, position = store.arena, next_row(store, 0)
    while position < store.counters[END]:
        key, table = arena[position], table_of(arena[position + 1])
        store.index[probe(store, table, key)[0]] = index_entry(table, key, position)
        position = next_row(store, position + length_of(arena[position + 1]))


@routine
def prefetch_for_sweep(store: Store, position: int) -> int:
    """Gives the position after this row or free space."""
    key, header = store.arena[position], store.arena[position + 1]
    if header & FREE:
        return position + key
    prefetch_slot(store, table_of(header), key)
    prefetch_words(store.arena, position + LOOK_AHEAD_WORDS, length_of(header))
    return position + length_of(header)


@kernel
def sweep(store: Store, work_words: int) -> None:
    """Moves the compaction on: rows slide down over the free space, until it falls off the end."""
    arena, counters = store.arena, store.counters
    target = source = ahead = max(counters[SWEEP], 0)
    while source < counters[END] and work_words > 0:
        while ahead < min(source + LOOK_AHEAD_WORDS, counters[END]):
            ahead = prefetch_for_sweep(store, ahead)
        key, header = arena[source], arena[source + 1]
        if header & FREE:
            source += key
            continue
        length = length_of(header)
        work_words -= length
        if target != source:
            store.index[probe(store, table_of(header), key)[0]] -= source - target
            copy_words(arena, target, arena, source, length)
        source, target = source + length, target + length
    if source == counters[END]:
        counters[FREE_WORDS] -= source - target
        counters[END], counters[SWEEP] = target, -1
    else:
        counters[SWEEP] = target
        if target != source:
            arena[target], arena[target + 1] = source - target, FREE
