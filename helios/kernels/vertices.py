"""Folds vertex updates and names into vertex rows.

After the name and the features, which are all that shards are sent, a sampler's row holds the time of
the last delete, the time until which the name is needed, and each feature's time. A row leaves out the
features after the last one that it has.
"""

from typing import NamedTuple

import numpy as np

from helios.kernels.compiler import kernel, routine
from helios.kernels.hashing import group_rows, number_keys
from helios.kernels.memory import byte_at, compare_bytes, copy_bytes, copy_words, text_length
from helios.kernels.rows import (
    BODY,
    END,
    ROWS,
    Store,
    find_rows,
    length_of,
    make_header,
    next_row,
    stride_of,
    text_of,
)

UNSET = -(2**63)
_DELETED_AT, _NAMED_UNTIL, _TIMES = range(3)

# A record is its kind, its time, and then a name or features. CLEAR is for the last of the `sent` features.
SET, DELETE, NAME, EXPIRE, CLEAR = range(5)
KIND, TIME, CONTENT = range(3)


class Layout(NamedTuple):
    features: np.ndarray
    """In the order stored: each one's offset, and its bytes with the presence byte."""
    sent: int
    """How many of those the records have room for."""
    zeros: np.ndarray
    """As many words as the features take."""
    clock_us: int
    cutoff_us: int
    """Updates up to this time have expired."""


@routine
def _times_of(rows: np.ndarray, row: int) -> int:
    return row + BODY + text_of(rows[row + 1]) + stride_of(rows[row + 1])


@routine
def _features_of(rows: np.ndarray, row: int) -> int:
    """How many features a row has room for."""
    return row + length_of(rows[row + 1]) - _times_of(rows, row) - _TIMES


@routine
def _header(layout: Layout, text: int, features: int) -> int:
    stride = (layout.features[features - 1, 0] + layout.features[features - 1, 1] + 7) // 8 if features else 0
    return make_header(BODY + text + stride + _TIMES + features, text, stride)


@routine
def _copy_row(layout: Layout, rows: np.ndarray, row: int, text: int, arena: np.ndarray, old: int) -> None:
    """Starts a row from the old one, with room for the features that records may set."""
    rows[row + 1] = _header(layout, text, max(layout.sent, _features_of(arena, old) if old >= 0 else 0))
    stride, times = stride_of(rows[row + 1]), _times_of(rows, row)
    for word in range(row + BODY, row + length_of(rows[row + 1])):
        rows[word] = 0 if word < times else UNSET
    if old >= 0:
        header, old_times = arena[old + 1], _times_of(arena, old)
        copy_words(rows, row + BODY, arena, old + BODY, min(text, text_of(header)))
        copy_words(rows, times - stride, arena, old_times - stride_of(header), stride_of(header))
        copy_words(rows, times, arena, old_times, old + length_of(header) - old_times)


@routine
def _narrow(layout: Layout, rows: np.ndarray, row: int) -> None:
    times, features = _times_of(rows, row), _features_of(rows, row)
    while features and rows[times + _TIMES + features - 1] == UNSET:
        features -= 1
    if features < _features_of(rows, row):
        rows[row + 1] = _header(layout, text_of(rows[row + 1]), features)
        copy_words(rows, _times_of(rows, row), rows, times, _TIMES + features)


@routine
def _set_features(layout: Layout, rows: np.ndarray, row: int, records: np.ndarray, record: int) -> None:
    times, time = _times_of(rows, row), records[record + TIME]
    for feature in range(layout.sent):
        offset, size = layout.features[feature, 0], layout.features[feature, 1]
        sent, held = 8 * (record + CONTENT) + offset, 8 * (times - stride_of(rows[row + 1])) + offset
        held_time = rows[times + _TIMES + feature]
        if not byte_at(records, sent) or time < held_time:
            continue
        if time > held_time or compare_bytes(records, sent, rows, held, size) > 0:
            copy_bytes(rows, held, records, sent, size)
            rows[times + _TIMES + feature] = time


@routine
def _clear_feature(layout: Layout, rows: np.ndarray, row: int, time: int) -> None:
    """It keeps its time, and its zeros lose a tie with any value."""
    times, feature = _times_of(rows, row), layout.sent - 1
    if time > rows[times + _TIMES + feature]:
        held = 8 * (times - stride_of(rows[row + 1])) + layout.features[feature, 0]
        copy_bytes(rows, held, layout.zeros, 0, layout.features[feature, 1])
        rows[times + _TIMES + feature] = time


@routine
def _drop_hidden(layout: Layout, rows: np.ndarray, row: int) -> bool:
    """Clears what is deleted or expired. Says whether anything is left."""
    times, left = _times_of(rows, row), False
    for feature in range(_features_of(rows, row)):
        if rows[times + _TIMES + feature] <= max(layout.cutoff_us, rows[times + _DELETED_AT]):
            rows[times + _TIMES + feature] = UNSET
            held = 8 * (times - stride_of(rows[row + 1])) + layout.features[feature, 0]
            copy_bytes(rows, held, layout.zeros, 0, layout.features[feature, 1])
        else:
            left = True
    if rows[times + _DELETED_AT] <= layout.cutoff_us:
        rows[times + _DELETED_AT] = UNSET
    return left or rows[times + _DELETED_AT] != UNSET or rows[times + _NAMED_UNTIL] != UNSET


@routine
def _same_words(a: np.ndarray, i: int, b: np.ndarray, j: int, length: int) -> bool:
    for word in range(length):
        if a[i + word] != b[j + word]:
            return False
    return True


@kernel
def merged_vertices(
    store: Store, layout: Layout, vertices: np.ndarray, records: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that the records change, whether shards would see each change, and which names collide."""
    keys, groups = number_keys(vertices)
    order, bounds = group_rows(groups, len(keys))
    positions, arena = find_rows(store, keys), store.arena
    room = len(keys) * (BODY + width + _TIMES + layout.sent)
    for old in positions:
        room += length_of(arena[old + 1]) if old >= 0 else 0
    rows, visible = np.empty(room, np.int64), np.empty(len(keys), np.bool_)
    collides = np.zeros(len(vertices), np.bool_)
    row = changed = 0
    for group in range(len(keys)):
        old, name, name_at, text, until = positions[group], arena, 0, 0, UNSET
        if old >= 0 and arena[_times_of(arena, old) + _NAMED_UNTIL] > layout.clock_us:
            name_at, text, until = (
                old + BODY,
                text_of(arena[old + 1]),
                arena[_times_of(arena, old) + _NAMED_UNTIL],
            )
        for member in range(bounds[group], bounds[group + 1]):
            record = order[member] * width
            if records[record + KIND] == NAME and records[record + TIME] > layout.clock_us:
                words = (text_length(records, record + CONTENT, width - CONTENT) + 7) // 8
                if not text:
                    name, name_at, text = records, record + CONTENT, words
                same = words == text and _same_words(name, name_at, records, record + CONTENT, text)
                collides[order[member]] = not same
                until = max(until, records[record + TIME])
        rows[row] = keys[group]
        _copy_row(layout, rows, row, text, arena, old)
        copy_words(rows, row + BODY, name, name_at, text)
        times = _times_of(rows, row)
        rows[times + _NAMED_UNTIL] = until
        for member in range(bounds[group], bounds[group + 1]):
            record = order[member] * width
            if records[record + KIND] == SET:
                _set_features(layout, rows, row, records, record)
            elif records[record + KIND] == CLEAR:
                _clear_feature(layout, rows, row, records[record + TIME])
            elif records[record + KIND] == DELETE:
                rows[times + _DELETED_AT] = max(rows[times + _DELETED_AT], records[record + TIME])
        if _drop_hidden(layout, rows, row):
            _narrow(layout, rows, row)
        elif old < 0:
            continue
        else:
            rows[row + 1] = make_header(BODY, 0, 0)
        same_shape = old >= 0 and arena[old + 1] == rows[row + 1]
        if not (same_shape and _same_words(rows, row, arena, old, length_of(rows[row + 1]))):
            visible[changed] = not (
                same_shape and _same_words(rows, row, arena, old, _times_of(rows, row) - row)
            )
            row, changed = row + length_of(rows[row + 1]), changed + 1
    return rows[:row], visible[:changed], collides


@kernel
def due_vertices(store: Store, layout: Layout) -> np.ndarray:
    """The keys of rows that hold something expired."""
    arena, keys, count = store.arena, np.empty(store.counters[ROWS], np.int64), 0
    row = next_row(store, 0)
    while row < store.counters[END]:
        times, end = _times_of(arena, row), row + length_of(arena[row + 1])
        for word in range(times, end):
            if UNSET < arena[word] <= (layout.clock_us if word == times + _NAMED_UNTIL else layout.cutoff_us):
                keys[count] = arena[row]
                count += 1
                break
        row = next_row(store, end)
    return keys[:count]
