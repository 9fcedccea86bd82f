"""A leaf is a sorted block of packed records: the neighbor and the time as offsets from the leaf's bases,
the weight's bits, then the entry's other words. Draws are not kept, since a hash gives them again."""

import numpy as np

from helios.kernels.adjacency.layout import DUE, Shape, compare_keys, count_of, node_header, room_for
from helios.kernels.adjacency.packing import choose, fits, frame, read_number, write_number
from helios.kernels.compiler import routine, subroutine
from helios.kernels.memory import copy_bytes, copy_words
from helios.kernels.priority import DRAW_WEIGHT, ID, NEIGHBOR, TIME
from helios.kernels.rows import Store, claim, length_of, table_of, text_of

NEIGHBOR_BASE, TIME_BASE, RECORDS = 3, 4, 5


@routine
def _widths(shape: Shape, header: int) -> tuple[int, int, int]:
    """The bytes of a neighbor, of a time and of a whole record."""
    neighbor, time = text_of(header) & 15, text_of(header) >> 4
    return neighbor, time, neighbor + time + 4 + 8 * (shape.stride - ID)


@routine
def _leaf_words(count: int, record_bytes: int) -> int:
    return RECORDS + (count * record_bytes + 4 + 7) // 8  # 4 more, since a weight is read as a word


@routine
def read_record(
    shape: Shape, arena: np.ndarray, leaf: int, index: int, entries: np.ndarray, entry: int
) -> None:
    neighbor, time, size = _widths(shape, arena[leaf + 1])
    at = 8 * (leaf + RECORDS) + index * size
    entries[entry + NEIGHBOR] = read_number(arena, at, neighbor, arena[leaf + NEIGHBOR_BASE])
    entries[entry + TIME] = read_number(arena, at + neighbor, time, arena[leaf + TIME_BASE])
    entries[entry + DRAW_WEIGHT] = read_number(arena, at + neighbor + time, 4, 0)
    if shape.stride > ID:
        copy_bytes(entries, 8 * (entry + ID), arena, at + neighbor + time + 4, 8 * (shape.stride - ID))


@routine
def write_record(
    shape: Shape, arena: np.ndarray, leaf: int, index: int, entries: np.ndarray, entry: int
) -> None:
    neighbor, time, size = _widths(shape, arena[leaf + 1])
    at = 8 * (leaf + RECORDS) + index * size
    write_number(arena, at, neighbor, arena[leaf + NEIGHBOR_BASE], entries[entry + NEIGHBOR])
    write_number(arena, at + neighbor, time, arena[leaf + TIME_BASE], entries[entry + TIME])
    write_number(arena, at + neighbor + time, 4, 0, entries[entry + DRAW_WEIGHT])
    if shape.stride > ID:
        copy_bytes(arena, at + neighbor + time + 4, entries, 8 * (entry + ID), 8 * (shape.stride - ID))


@routine
def record_fits(shape: Shape, arena: np.ndarray, leaf: int, entries: np.ndarray, entry: int) -> bool:
    neighbor, time, _ = _widths(shape, arena[leaf + 1])
    return fits(neighbor, arena[leaf + NEIGHBOR_BASE], entries[entry + NEIGHBOR]) and fits(
        time, arena[leaf + TIME_BASE], entries[entry + TIME]
    )


@routine
def search_leaf(
    shape: Shape, arena: np.ndarray, leaf: int, entries: np.ndarray, entry: int, found: np.ndarray
) -> tuple[int, bool]:
    """Where the entry's edge belongs, and whether it is there. If it is, `found` holds its record."""
    neighbor, time, size = _widths(shape, arena[leaf + 1])
    start, width, base = 8 * (leaf + RECORDS), neighbor, arena[leaf + NEIGHBOR_BASE]
    wanted = entries[entry + NEIGHBOR]
    if shape.key_words > 1:
        start, width, base, wanted = start + neighbor, time, arena[leaf + TIME_BASE], entries[entry + TIME]
    low, high = 0, count_of(arena, leaf)
    while low < high:
        middle = (low + high) >> 1
        first = read_number(arena, start + middle * size, width, base)
        before = wanted < first
        if wanted == first:
            read_record(shape, arena, leaf, middle, found, 0)
            order = compare_keys(shape, entries, entry, found, 0)
            if order == 0:
                return middle, True
            before = order < 0
        low, high = choose(before, low, middle + 1), choose(before, middle, high)
    return low, False


@routine
def open_gap(nodes: Store, shape: Shape, leaf: int, index: int) -> int:
    """Makes the place for one more record. Gives the leaf's position, which changes if it has to grow."""
    arena, header, count = nodes.arena, nodes.arena[leaf + 1], count_of(nodes.arena, leaf)
    size, length = _widths(shape, header)[2], length_of(header)
    if _leaf_words(count + 1, size) > length:
        longer, old = _leaf_words(room_for(count + 1), size), leaf
        header = node_header(table_of(header), longer, 0, count, text_of(header))
        leaf = claim(nodes, arena[old], header)
        copy_words(arena, leaf + DUE, arena, old + DUE, length - DUE)
        for word in range(leaf + length, leaf + longer):
            arena[word] = 0
    arena[leaf + 1] = node_header(table_of(header), length_of(header), 0, count + 1, text_of(header))
    at = 8 * (leaf + RECORDS) + index * size
    copy_bytes(arena, at + size, arena, at, (count - index) * size)
    return leaf


@subroutine
def unpack_leaf(shape: Shape, arena: np.ndarray, leaf: int, entries: np.ndarray, start: int) -> int:
    for index in range(count_of(arena, leaf)):
        read_record(shape, arena, leaf, index, entries, start + index * shape.stride)
    return count_of(arena, leaf)


@routine
def extremes(words: np.ndarray, start: int, count: int, step: int) -> tuple[int, int]:
    least = greatest = words[start]
    for index in range(1, count):
        least, greatest = min(least, words[start + index * step]), max(greatest, words[start + index * step])
    return least, greatest


@routine
def pack_leaf(
    nodes: Store, shape: Shape, table: int, key: int, entries: np.ndarray, start: int, count: int
) -> int:
    """Writes a leaf, as narrow as its entries allow, instead of any node with that key."""
    least, greatest = extremes(entries, start + NEIGHBOR, count, shape.stride)
    neighbor, neighbor_base = frame(least, greatest)
    least, greatest = extremes(entries, start + TIME, count, shape.stride)
    time, time_base = frame(least, greatest)
    length = _leaf_words(room_for(count), neighbor + time + 4 + 8 * (shape.stride - ID))
    arena, leaf = nodes.arena, claim(nodes, key, node_header(table, length, 0, count, neighbor | time << 4))
    for word in range(leaf + DUE, leaf + length):
        arena[word] = 0
    arena[leaf + NEIGHBOR_BASE], arena[leaf + TIME_BASE] = neighbor_base, time_base
    for index in range(count):
        write_record(shape, arena, leaf, index, entries, start + index * shape.stride)
    return leaf
