"""Writes an answer's MessagePack straight from the cached rows, by following a template."""

from typing import NamedTuple

import numpy as np

from helios.kernels.compiler import allocating_routine, brief_kernel, routine
from helios.kernels.memory import copy_bytes, text_length
from helios.kernels.priority import ID
from helios.kernels.rows import BODY, Store, stride_of, text_of
from helios.kernels.walk import (
    ABSENT,
    ENTRY,
    HEADER,
    NUMBER,
    OVERFLOWED,
    ROW,
    SEEDS,
    TYPE,
    VERTICES,
    Reached,
    Route,
    walk,
)

# An instruction writes some fixed bytes, and then something about a vertex type, a hop or the seeds.
# A category's has BUCKETS, or else its LISTED values are the rows of `Template.listed` from FIRST_LISTED on.
LITERAL_START, LITERAL_BYTES, OPERATION, SUBJECT, OFFSET, WIDTH, BUCKETS, FIRST_LISTED, LISTED = range(9)
HASH, ANSWERED = range(2)  # the columns of `Template.listed`

(
    NOTHING,
    PENDING,
    SEED_COUNT,
    SEED_INDEX,
    VERTEX_COUNT,
    VERTEX_COLUMN,  # OFFSET is a column of `Reached.vertices`
    VERTEX_TEXT,
    VERTEX_FEATURE,
    EDGE_COUNT,
    EDGE_COLUMN,  # OFFSET is a column of `Reached.edges`
    EDGE_FIELD,  # OFFSET counts bytes from the entry's start
    EDGE_TEXT,
    EDGE_FEATURE,
) = range(13)

_UINT32, _BIN32, _ARRAY32, _STR16 = 0xCE, 0xC6, 0xDD, 0xDA
_GUESSED_BYTES = 1 << 20  # up to here, room for the longest IDs costs less than measuring them


class Template(NamedTuple):
    instructions: np.ndarray
    literals: np.ndarray
    listed: np.ndarray
    """Each category's hashes in rising order, with their numbers."""
    byte_limit: int


@routine
def _marked(out: np.ndarray, at: int, marker: int, value: int) -> int:
    """A MessagePack marker and its big-endian number."""
    size = 2 if marker == _STR16 else 4
    out[at] = marker
    for position in range(size):
        out[at + size - position] = (value >> 8 * position) & 0xFF
    return at + 1 + size


@routine
def _text(out: np.ndarray, at: int, words: np.ndarray, start: int, word_count: int) -> int:
    length = text_length(words, start, word_count)
    at = _marked(out, at, _STR16, length)
    copy_bytes(out, at, words, 8 * start, length)
    return at + length


@routine
def _feature(
    out: np.ndarray, at: int, arena: np.ndarray, start: int, held: int, offset: int, width: int
) -> None:
    """A row from before the feature was added holds too few bytes, and reads as zeros."""
    if offset + width > held:
        for position in range(width):
            out[at + position] = 0
    elif width == 8:  # a constant length compiles to a move, and any other to a call
        copy_bytes(out, at, arena, start + offset, 8)
    elif width == 4:
        copy_bytes(out, at, arena, start + offset, 4)
    elif width == 1:
        copy_bytes(out, at, arena, start + offset, 1)
    else:
        copy_bytes(out, at, arena, start + offset, width)


@routine
def _write_vertices(
    out: np.ndarray, at: int, arena: np.ndarray, reached: Reached, step: np.ndarray, seed_texts: np.ndarray
) -> int:
    operation, kind, offset, width = step[OPERATION], step[SUBJECT], step[OFFSET], step[WIDTH]
    vertices, count = reached.vertices, reached.type_counts[kind]
    at = (
        _marked(out, at, _ARRAY32, count)
        if operation == VERTEX_TEXT
        else _marked(out, at, _BIN32, count * width)
    )
    for vertex in range(reached.counts[VERTICES]):
        if vertices[vertex, TYPE] != kind or vertices[vertex, NUMBER] < 0:
            continue
        row = vertices[vertex, ROW]
        header = arena[row + 1] if row >= 0 else 0
        if operation == VERTEX_TEXT:
            if vertex < reached.counts[SEEDS]:
                words = len(seed_texts) // len(reached.seed_index)
                at = _text(out, at, seed_texts, reached.seed_of[vertex] * words, words)
            else:
                at = _text(out, at, arena, row + BODY, text_of(header))
            continue
        if operation == VERTEX_COLUMN:
            copy_bytes(out, at, vertices, 8 * (vertex * vertices.shape[1] + offset), 8)
        else:
            _feature(out, at, arena, 8 * (row + BODY + text_of(header)), 8 * stride_of(header), offset, width)
        at += width
    return at


@routine
def _write_edges(out: np.ndarray, at: int, arena: np.ndarray, reached: Reached, step: np.ndarray) -> int:
    operation, offset, width = step[OPERATION], step[OFFSET], step[WIDTH]
    edges, first, end = reached.edges, reached.hop_ends[step[SUBJECT]], reached.hop_ends[step[SUBJECT] + 1]
    if operation == EDGE_TEXT:
        at = _marked(out, at, _ARRAY32, end - first)
        for edge in range(first, end):
            at = _text(out, at, arena, edges[edge, ENTRY] + ID, text_of(edges[edge, HEADER]))
        return at
    at = _marked(out, at, _BIN32, (end - first) * width)
    for edge in range(first, end):
        entry, header = edges[edge, ENTRY], edges[edge, HEADER]
        if operation == EDGE_COLUMN:
            copy_bytes(out, at, edges, 8 * (edge * edges.shape[1] + offset), 8)
        elif operation == EDGE_FIELD:
            _feature(out, at, arena, 8 * entry, 8 * stride_of(header), offset, width)
        else:
            fixed = ID + text_of(header)
            _feature(out, at, arena, 8 * (entry + fixed), 8 * (stride_of(header) - fixed), offset, width)
        at += width
    return at


@routine
def _listed_number(listed: np.ndarray, step: np.ndarray, hashed: int) -> int:
    low, count = step[FIRST_LISTED], step[LISTED]
    while count > 1:
        half = count >> 1
        low += half * (listed[low + half, HASH] <= hashed)
        count -= half
    return listed[low, ANSWERED] if listed[low, HASH] == hashed else 0


@allocating_routine
def _number_category(out: np.ndarray, end: int, rows: int, listed: np.ndarray, step: np.ndarray) -> None:
    """Replaces the hashes that end at `end`, as `numbers_of` would. A value that was not sent stays 0."""
    values = np.empty(rows, np.int64)  # they are not aligned in `out`
    copy_bytes(values, 0, out, end - 8 * rows, 8 * rows)
    for row in range(rows):
        if not step[BUCKETS]:
            values[row] = _listed_number(listed, step, values[row])
        elif values[row]:
            values[row] = np.int64(np.uint64(values[row]) % np.uint64(step[BUCKETS])) + 1
    copy_bytes(out, end - 8 * rows, values, 0, 8 * rows)


@routine
def _rows_in(reached: Reached, step: np.ndarray) -> int:
    if step[OPERATION] >= EDGE_COUNT:
        return reached.hop_ends[step[SUBJECT] + 1] - reached.hop_ends[step[SUBJECT]]
    return reached.type_counts[step[SUBJECT]] if step[OPERATION] >= VERTEX_COUNT else len(reached.seed_index)


@routine
def _text_bytes(arena: np.ndarray, reached: Reached, step: np.ndarray, seed_texts: np.ndarray) -> int:
    total, subject, vertices = 3 * _rows_in(reached, step), step[SUBJECT], reached.vertices
    if step[OPERATION] == EDGE_TEXT:
        for edge in range(reached.hop_ends[subject], reached.hop_ends[subject + 1]):
            total += text_length(arena, reached.edges[edge, ENTRY] + ID, text_of(reached.edges[edge, HEADER]))
        return total
    for vertex in range(reached.counts[VERTICES]):
        if vertices[vertex, TYPE] != subject or vertices[vertex, NUMBER] < 0:
            continue
        if vertex < reached.counts[SEEDS]:
            words = len(seed_texts) // len(reached.seed_index)
            total += text_length(seed_texts, reached.seed_of[vertex] * words, words)
        else:
            row = vertices[vertex, ROW]
            total += text_length(arena, row + BODY, text_of(arena[row + 1]))
    return total


@brief_kernel
def reply(
    store: Store,
    route: Route,
    template: Template,
    seeds: np.ndarray,
    seed_texts: np.ndarray,
    disjoint: bool,
    room_bytes: int,
) -> tuple[np.ndarray, np.ndarray, int, int]:
    """The answer's bytes, `pending` for each batch, the answer's size, and the number of ABSENT rows.

    There are no bytes if the size is above `room_bytes`, or if the answer is past a limit: then the size is -1.
    """
    reached, steps = walk(store, route, seeds, disjoint, False), template.instructions
    absent = reached.counts[ABSENT]
    if reached.counts[OVERFLOWED]:
        return np.empty(0, np.uint8), reached.pending, -1, absent
    room = -5  # each step but the last has a marker and a number
    for index in range(len(steps)):
        room += steps[index, LITERAL_BYTES] + 5 + _rows_in(reached, steps[index]) * steps[index, WIDTH]
    if room > min(_GUESSED_BYTES, room_bytes, template.byte_limit):
        for index in range(len(steps)):
            step = steps[index]
            if step[OPERATION] == VERTEX_TEXT or step[OPERATION] == EDGE_TEXT:
                room += (
                    _text_bytes(store.arena, reached, step, seed_texts)
                    - _rows_in(reached, step) * step[WIDTH]
                )
        if room > min(room_bytes, template.byte_limit):
            return np.empty(0, np.uint8), reached.pending, -1 if room > template.byte_limit else room, absent
    out, at = np.empty(room, np.uint8), 0
    for index in range(len(steps)):
        step = steps[index]
        operation = step[OPERATION]
        copy_bytes(out, at, template.literals, step[LITERAL_START], step[LITERAL_BYTES])
        at += step[LITERAL_BYTES]
        if operation == PENDING:
            pending = 0
            for count in reached.pending:
                pending += count
            at = _marked(out, at, _UINT32, pending)
        elif operation == SEED_COUNT or operation == VERTEX_COUNT or operation == EDGE_COUNT:
            at = _marked(out, at, _UINT32, _rows_in(reached, step))
        elif operation == SEED_INDEX:
            at = _marked(out, at, _BIN32, 8 * len(seeds))
            copy_bytes(out, at, reached.seed_index, 0, 8 * len(seeds))
            at += 8 * len(seeds)
        elif operation > EDGE_COUNT:
            at = _write_edges(out, at, store.arena, reached, step)
        elif operation > VERTEX_COUNT:
            at = _write_vertices(out, at, store.arena, reached, step, seed_texts)
        if step[BUCKETS] or step[LISTED]:
            _number_category(out, at, _rows_in(reached, step), template.listed, step)
    return out[:at], reached.pending, at, absent


@brief_kernel
def texts_end(packed: np.ndarray, start: int, count: int) -> int:
    """Where `count` IDs of an answer's array of texts end, given where the first of them starts."""
    for _ in range(count):
        start += 3 + 256 * packed[start + 1] + packed[start + 2]
    return start
