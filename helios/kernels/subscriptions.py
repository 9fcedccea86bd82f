"""Subscription counts, the wants that keep them, and the rows that they send to shards.

A subscription row's body is a 32-bit count for each shard. A mask has a bit for each shard.
A want is a pair of words: a key, and the change to its count times 256 plus the shard.
"""

from typing import NamedTuple

import numpy as np

from helios.kernels.compiler import kernel, routine
from helios.kernels.hashing import SHARD_STREAM, absorb, place, table_size
from helios.kernels.memory import copy_words
from helios.kernels.rows import (
    BODY,
    GONE,
    PATCH,
    Store,
    claim,
    entries_of,
    find,
    find_rows,
    in_table,
    length_of,
    make_header,
    prefetch_row,
    prefetch_slot,
    remove,
    stride_of,
    text_of,
)

EMPTY, EVICTED = -1, -2


class Source(NamedTuple):
    """Some keys' rows: where each is in `words`, or EMPTY or EVICTED."""

    words: np.ndarray
    positions: np.ndarray


class Destination(NamedTuple):
    """One table in one shard's cache."""

    shard: int
    shards: int
    table: int
    holds_vertices: bool
    holds_seeds: bool
    """Then the shard knows that its own keys are empty when absent, and keeps no empty rows for them."""


@routine
def make_want(change: int, shard: int) -> int:
    """A want's second word."""
    return change << 8 | shard


@routine
def change_of(want: int) -> int:
    return want >> 8


@routine
def shard_of(want: int) -> int:
    return want & 0xFF


@routine
def has_shard(mask: int, shard: int) -> int:
    return mask >> shard & 1


@kernel
def subscribers(store: Store, keys: np.ndarray, shards: int) -> np.ndarray:
    positions, masks = find_rows(store, keys), np.zeros(len(keys), np.int64)
    for row in range(len(keys)):
        for shard in range(shards if positions[row] >= 0 else 0):
            if (store.arena[positions[row] + BODY + shard // 2] >> 32 * (shard & 1)) & 0xFFFFFFFF:
                masks[row] |= 1 << shard
    return masks


@kernel
def count_wants(store: Store, wants: np.ndarray, shards: int) -> np.ndarray:
    """Applies wants, and says for each whether its count left or reached 0."""
    arena, flipped, length = store.arena, np.zeros(len(wants), np.bool_), BODY + (shards + 1) // 2
    for row in range(len(wants)):
        if row + 16 < len(wants):
            prefetch_slot(store, 0, wants[row + 16, 0])
            prefetch_row(store, 0, wants[row + 8, 0])
        key, change, shard = wants[row, 0], change_of(wants[row, 1]), shard_of(wants[row, 1])
        position = find(store, 0, key)
        if position < 0:
            position = claim(store, key, make_header(length, 0, 1))
            for word in range(BODY, length):
                arena[position + word] = 0
        word, shift = position + BODY + shard // 2, 32 * (shard & 1)
        before = (arena[word] >> shift) & 0xFFFFFFFF
        after = max(before + change, 0)
        arena[word] += (after - before) << shift
        flipped[row] = (before == 0) != (after == 0)
        counted = 0
        for word in range(BODY, length):
            counted |= arena[position + word]
        if not counted:
            remove(store, 0, key)
    return flipped


@routine
def _sampled(source: Source, row: int, fanout: int) -> tuple[int, int, int]:
    """Where a hop's entries start and end, and their stride."""
    position = source.positions[row]
    if position < 0:
        return 0, 0, 1
    header = source.words[position + 1]
    return (
        position + BODY,
        position + BODY + min(fanout, entries_of(header)) * stride_of(header),
        stride_of(header),
    )


@routine
def _want(wants: np.ndarray, count: int, key: int, change: int, mask: int) -> int:
    shard = 0
    while mask:
        if mask & 1:
            wants[count, 0], wants[count, 1] = key, make_want(change, shard)
            count += 1
        mask, shard = mask >> 1, shard + 1
    return count


@kernel
def changed_neighbors(old: Source, new: Source, masks: np.ndarray, fanout: int) -> np.ndarray:
    """The wants that take the subscribed shards from the old rows' neighbors to the new rows'."""
    room = 0
    for row in range(len(masks)):
        mask = masks[row]
        if mask:
            i, old_end, old_stride = _sampled(old, row, fanout)
            j, new_end, new_stride = _sampled(new, row, fanout)
            while mask:
                room += (old_end - i) // max(old_stride, 1) + (new_end - j) // max(new_stride, 1)
                mask &= mask - 1
    wants, count = np.empty((room, 2), np.int64), 0
    for row in range(len(masks)):
        if not masks[row]:
            continue
        i, old_end, old_stride = _sampled(old, row, fanout)
        j, new_end, new_stride = _sampled(new, row, fanout)
        # A mismatch is taken for an insertion. Where it was not, the extra wants cancel in `net_wants`.
        while j < new_end:
            if i < old_end and old.words[i] == new.words[j]:
                i += old_stride
            else:
                count = _want(wants, count, new.words[j], 1, masks[row])
            j += new_stride
        while i < old_end:
            count = _want(wants, count, old.words[i], -1, masks[row])
            i += old_stride
    return wants[:count]


@kernel
def net_wants(wants: np.ndarray) -> np.ndarray:
    """One want for each key and shard, without those that add up to nothing."""
    slots, net, count = np.zeros(table_size(len(wants)), np.int32), np.empty((len(wants), 2), np.int64), 0
    mask = len(slots) - 1
    for row in range(len(wants)):
        key, shard = wants[row, 0], shard_of(wants[row, 1])
        slot = absorb(shard << 56, key) & mask
        while slots[slot] and (net[slots[slot] - 1, 0] != key or shard_of(net[slots[slot] - 1, 1]) != shard):
            slot = (slot + 1) & mask
        if not slots[slot]:
            net[count, 0], net[count, 1] = key, make_want(0, shard)
            count += 1
            slots[slot] = count
        net[slots[slot] - 1, 1] += make_want(change_of(wants[row, 1]), 0)
    kept = 0
    for row in range(count):
        if change_of(net[row, 1]):
            net[kept, 0], net[kept, 1] = net[row, 0], net[row, 1]
            kept += 1
    return net[:kept]


@routine
def _published_length(source: Source, row: int, holds_vertices: bool) -> int:
    position = source.positions[row]
    if position < 0:
        return BODY
    header = source.words[position + 1]
    if not holds_vertices:
        return length_of(header)
    for word in range(text_of(header) + stride_of(header)):
        if source.words[position + BODY + word]:
            return BODY + text_of(header) + stride_of(header)
    return BODY


@kernel
def published_rows(source: Source, keys: np.ndarray, masks: np.ndarray, to: Destination) -> np.ndarray:
    """The run of rows and evictions that one shard is sent."""
    room = 0
    for row in range(len(keys)):
        if has_shard(masks[row], to.shard):
            room += _published_length(source, row, to.holds_vertices)
    rows, end = np.empty(room, np.int64), 0
    for row in range(len(keys)):
        if not has_shard(masks[row], to.shard):
            continue
        position, length = source.positions[row], _published_length(source, row, to.holds_vertices)
        header = make_header(BODY, 0, 0)
        if length > BODY:
            copy_words(rows, end, source.words, position, length)
            header = (
                make_header(length, text_of(rows[end + 1]), stride_of(rows[end + 1])) | rows[end + 1] & PATCH
            )
        elif position == EVICTED or (
            to.holds_seeds and place(keys[row], SHARD_STREAM, to.shards) == to.shard
        ):
            header |= GONE
        rows[end], rows[end + 1] = keys[row], in_table(header, to.table)
        end += length
    return rows
