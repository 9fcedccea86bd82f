"""Patches: a changed reservoir row, sent as its new entries and the places of those that it keeps.

A patch is a row with the flag PATCH. Its body is the digest of the row that it changes, the length of the
row that it makes, and steps. A step is one word, then whole entries. From bit 0 the word holds the number
of those entries (16 bits), and the first (16) and the number (16) of the old entries that follow them.

A patch is left out where the digest differs, so a replay over newer rows does no harm.
"""

import numpy as np

from helios.kernels.compiler import brief_kernel, kernel, routine
from helios.kernels.hashing import absorb
from helios.kernels.memory import copy_words, prefetch_words
from helios.kernels.priority import DRAW_WEIGHT, ID, NEIGHBOR, TIME
from helios.kernels.rows import (
    BODY,
    PATCH,
    Store,
    entries_of,
    find,
    length_of,
    prefetch_row,
    prefetch_slot,
    stride_of,
    table_of,
    text_of,
    with_length,
)
from helios.kernels.subscriptions import Source
from helios.kernels.widths import copy_entries

DIGEST, WHOLE_LENGTH, STEPS = range(BODY, BODY + 3)

_AHEAD = 4
_ODD = 0x2545F4914F6CDD1D


@routine
def _digest(words: np.ndarray, row: int) -> int:
    """Zeros after an entry's third word don't count, because a sampler lays rows out anew without publishing them."""
    header, digest = words[row + 1], 0
    stride, features = stride_of(header), ID + text_of(header)
    for index in range(entries_of(header)):
        entry = row + BODY + index * stride
        placed = (words[entry + NEIGHBOR] * _ODD + words[entry + TIME]) * _ODD + index
        mixed = absorb(placed * _ODD, words[entry + DRAW_WEIGHT])
        for word in range(ID, stride):
            if words[entry + word]:
                mixed = absorb(mixed + (word if word < features else features - word), words[entry + word])
        digest += mixed
    return digest


@routine
def _same(a: np.ndarray, i: int, b: np.ndarray, j: int, stride: int) -> bool:
    if (
        a[i + DRAW_WEIGHT] != b[j + DRAW_WEIGHT]
        or a[i + NEIGHBOR] != b[j + NEIGHBOR]
        or a[i + TIME] != b[j + TIME]
    ):
        return False
    for word in range(ID, stride):
        if a[i + word] != b[j + word]:
            return False
    return True


@routine
def _can_patch(old: int, new: int) -> bool:
    """By the two rows' headers."""
    return length_of(new) > BODY and stride_of(old) == stride_of(new) and text_of(old) == text_of(new)


@routine
def _write_patch(out: np.ndarray, at: int, old: np.ndarray, before: int, new: np.ndarray, after: int) -> int:
    """Gives its length, or 0 if it would be more than half of the whole row's."""
    header = new[after + 1]
    stride, old_count, limit = stride_of(header), entries_of(old[before + 1]), at + length_of(header) // 2
    step, end, sent, first, kept = at + STEPS, at + STEPS + 1, 0, 0, 0
    for entry in range(after + BODY, after + length_of(header), stride):
        found = first + kept
        while found < old_count and not _same(old, before + BODY + found * stride, new, entry, stride):
            found += 1
        is_new = found == old_count
        if kept and (is_new or found != first + kept):
            step, end, sent, first, kept = end, end + 1, 0, first + kept, 0
        if end + (stride if is_new else 0) > limit:
            return 0
        if is_new:
            copy_words(out, end, new, entry, stride)
            end, sent = end + stride, sent + 1
        else:
            first, kept = found - kept, kept + 1
        out[step] = sent | first << 16 | kept << 32
    out[at], out[at + 1] = new[after], with_length(header, end - at) | PATCH
    out[at + DIGEST], out[at + WHOLE_LENGTH] = _digest(old, before), length_of(header)
    return end - at


@kernel
def as_patches(old: Source, new: Source, masks: np.ndarray) -> Source:
    """The subscribed new rows, each as a patch where that is much shorter."""
    words, positions, end = np.empty(len(new.words), np.int64), np.full(len(masks), -1, np.int64), 0
    for row in range(len(masks)):
        ahead = min(row + _AHEAD, len(masks) - 1)
        if masks[ahead] and old.positions[ahead] >= 0:
            prefetch_words(old.words, old.positions[ahead], length_of(new.words[new.positions[ahead] + 1]))
        if not masks[row]:
            continue
        before, after, length = old.positions[row], new.positions[row], 0
        if before >= 0 and _can_patch(old.words[before + 1], new.words[after + 1]):
            length = _write_patch(words, end, old.words, before, new.words, after)
        if not length:
            length = length_of(new.words[after + 1])
            copy_words(words, end, new.words, after, length)
        positions[row], end = end, end + length
    return Source(words, positions)


@routine
def _apply(out: np.ndarray, at: int, old: np.ndarray, before: int, patches: np.ndarray, patch: int) -> bool:
    """Says whether the patch fits the old row."""
    if before < 0 or _digest(old, before) != patches[patch + DIGEST]:
        return False
    header, length = patches[patch + 1], patches[patch + WHOLE_LENGTH]
    stride, step, last, end = stride_of(header), patch + STEPS, patch + length_of(header), at + BODY
    while step < last:
        sent, first, kept = patches[step] & 0xFFFF, patches[step] >> 16 & 0xFFFF, patches[step] >> 32 & 0xFFFF
        if step + sent * stride >= last or end + (sent + kept) * stride > at + length:
            return False
        if first + kept > entries_of(old[before + 1]):
            return False
        copy_words(out, end, patches, step + 1, sent * stride)
        if kept:
            copy_entries(out, end + sent * stride, header, old, before, first, kept)
        step, end = step + 1 + sent * stride, end + (sent + kept) * stride
    out[at], out[at + 1] = patches[patch], with_length(header & ~PATCH, length)
    return end == at + length


@routine
def _whole_length(rows: np.ndarray, start: int) -> int:
    return rows[start + WHOLE_LENGTH] if rows[start + 1] & PATCH else length_of(rows[start + 1])


@brief_kernel
def whole_starts(rows: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """What `starts` will be once every patch is a whole row."""
    grown = np.zeros(len(starts), np.int64)
    for row in range(len(starts) - 1):
        grown[row + 1] = grown[row] + _whole_length(rows, starts[row])
    return grown


@brief_kernel
def whole_rows(store: Store, rows: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A sound run with each patch applied to the store's row, or left out if it does not fit; and its starts."""
    count, room = len(starts) - 1, 0
    for start in starts[:count]:
        room += _whole_length(rows, start)
        prefetch_slot(store, table_of(rows[start + 1]), rows[start])
    for start in starts[:count]:
        prefetch_row(store, table_of(rows[start + 1]), rows[start])
    held = np.full(count + _AHEAD, -1, np.int64)
    for row in range(count):
        if rows[starts[row] + 1] & PATCH:
            held[row] = find(store, table_of(rows[starts[row] + 1]), rows[starts[row]])
    out, out_starts, done = np.empty(room, np.int64), np.zeros(count + 1, np.int64), 0
    for row in range(count):
        start, at = starts[row], out_starts[done]
        length = _whole_length(rows, start)
        if held[row + _AHEAD] >= 0:
            prefetch_words(store.arena, held[row + _AHEAD], _whole_length(rows, starts[row + _AHEAD]))
        if not rows[start + 1] & PATCH:
            copy_words(out, at, rows, start, length)
        elif not _apply(out, at, store.arena, held[row], rows, start):
            continue
        done += 1
        out_starts[done] = at + length
    return out[: out_starts[done]], out_starts[: done + 1]
