"""Reads the trees: all of a center's records, or some of its state edges."""

import numpy as np

from helios.kernels.adjacency.branches import child_of, descend, redraw, slot_on_path
from helios.kernels.adjacency.layout import ROOTS, Shape, count_of, level_of
from helios.kernels.adjacency.leaves import search_leaf, unpack_leaf
from helios.kernels.compiler import kernel
from helios.kernels.priority import Ranking
from helios.kernels.rows import Store, find


@kernel
def read_records(
    nodes: Store,
    shape: Shape,
    ranking: Ranking,
    path: np.ndarray,
    centers: np.ndarray,
    counts: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Counts each center's records, tombstones too. Unless `entries` is empty, it also gets them, in order."""
    arena, end = nodes.arena, 0
    for row in range(len(centers)):
        node, counts[row] = find(nodes, ROOTS, centers[row]), 0
        height = level_of(arena, node) if node >= 0 else 0
        while node >= 0:
            for level in range(level_of(arena, node), 0, -1):
                path[2 * level], path[2 * level + 1] = node, 0
                node = child_of(nodes, slot_on_path(shape, path, level))
            counts[row] += count_of(arena, node)
            if len(entries):
                redraw(ranking, centers[row], entries, end, unpack_leaf(shape, arena, node, entries, end))
                end += count_of(arena, node) * shape.stride
            node = -1
            for level in range(1, height + 1):
                path[2 * level + 1] += 1
                if path[2 * level + 1] < count_of(arena, path[2 * level]):
                    node = child_of(nodes, slot_on_path(shape, path, level))
                    break


@kernel
def find_states(
    nodes: Store,
    shape: Shape,
    path: np.ndarray,
    centers: np.ndarray,
    neighbors: np.ndarray,
    found: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Puts the records that there are at the start of `entries`. A state edge's key is its neighbor alone."""
    end = 0
    for row in range(len(centers)):
        root = find(nodes, ROOTS, centers[row])
        if root >= 0:
            leaf = descend(nodes, shape, path, root, neighbors, row)
            found[row] = search_leaf(shape, nodes.arena, leaf, neighbors, row, entries[end:])[1]
            end += shape.stride if found[row] else 0
