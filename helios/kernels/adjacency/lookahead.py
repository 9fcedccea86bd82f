"""Brings the nodes that the next records need into the CPU's cache.

One descent waits for memory twice a level. Taking many a level at a time lets those waits overlap.
"""

import numpy as np

from helios.kernels.adjacency.branches import CHILD, search_branch, slot_at
from helios.kernels.adjacency.layout import CHILDREN, ROOTS, Shape, level_of
from helios.kernels.compiler import subroutine
from helios.kernels.memory import prefetch_word
from helios.kernels.rows import Store, find, length_of, prefetch_row, prefetch_slot

WINDOW = 32
_LINE_WORDS = 8
_MOST_WORDS = 256


@subroutine
def look_ahead(
    nodes: Store,
    shape: Shape,
    scratch: np.ndarray,
    centers: np.ndarray,
    entries: np.ndarray,
    order: np.ndarray,
    start: int,
) -> None:
    """For the records `order[start:start + WINDOW]`. It writes only `scratch`, of 2 × WINDOW words."""
    arena, table, count = nodes.arena, ROOTS, min(WINDOW, len(order) - start)
    # Each descent that goes on is its record, and a node's key or position.
    for index in range(count):
        scratch[2 * index], scratch[2 * index + 1] = order[start + index], centers[order[start + index]]
        prefetch_slot(nodes, table, scratch[2 * index + 1])
    while count:
        for index in range(count):
            prefetch_row(nodes, table, scratch[2 * index + 1])
        last = -1
        for index in range(count):
            node = scratch[2 * index + 1] = find(nodes, table, scratch[2 * index + 1])
            if node >= 0 and node != last:
                for word in range(node, node + min(length_of(arena[node + 1]), _MOST_WORDS) + 7, _LINE_WORDS):
                    prefetch_word(arena, word)
            last = node
        table, deeper = CHILDREN, 0
        for index in range(count):
            record, node = scratch[2 * index], scratch[2 * index + 1]
            if node >= 0 and level_of(arena, node) and record * shape.stride < len(entries):
                slot = slot_at(shape, node, search_branch(shape, arena, node, entries, record * shape.stride))
                scratch[2 * deeper], scratch[2 * deeper + 1] = record, arena[slot + CHILD]
                prefetch_slot(nodes, table, arena[slot + CHILD])
                deeper += 1
        count = deeper
