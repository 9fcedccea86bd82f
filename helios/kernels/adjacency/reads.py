"""Reads the trees: all of a center's records, some of its state edges, or one edge drawn by weight."""

import numpy as np

from helios.kernels.adjacency.branches import (
    FENWICK,
    WEIGHT,
    branch_weight,
    child_of,
    descend,
    real_at,
    redraw,
    slot_at,
    slot_on_path,
)
from helios.kernels.adjacency.layout import ROOTS, Shape, count_of, level_of
from helios.kernels.adjacency.leaves import (
    drawable_weight,
    leaf_weight,
    read_record,
    search_leaf,
    unpack_leaf,
)
from helios.kernels.compiler import kernel, routine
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


@routine
def _slot_by_weight(shape: Shape, arena: np.ndarray, branch: int, target: float) -> tuple[int, float]:
    """The slot whose share of the branch's weight holds the target, and the target within that share."""
    count, index, step = count_of(arena, branch), 0, 512
    while step:
        if index + step < count:
            below = real_at(arena, slot_at(shape, branch, index + step - 1) + FENWICK)
            if below <= target:
                index, target = index + step, target - below
        step >>= 1
    # Rounding can overshoot into slots that weigh nothing. The end of the one before them is meant.
    while index and real_at(arena, slot_at(shape, branch, index) + WEIGHT) == 0:
        index, target = index - 1, np.inf
    return slot_at(shape, branch, index), target


@kernel
def draw_edges(
    nodes: Store,
    shape: Shape,
    ranking: Ranking,
    centers: np.ndarray,
    uniforms: np.ndarray,
    found: np.ndarray,
    entries: np.ndarray,
) -> None:
    arena = nodes.arena
    for row in range(len(centers)):
        node = find(nodes, ROOTS, centers[row])
        if node < 0:
            continue
        height = level_of(arena, node)
        total = branch_weight(shape, arena, node) if height else leaf_weight(shape, arena, node)
        target, chosen = uniforms[row] * total, -1
        for _ in range(height):
            slot, target = _slot_by_weight(shape, arena, node, target)
            node = child_of(nodes, slot)
        for index in range(count_of(arena, node)):
            weight = drawable_weight(shape, arena, node, index)
            if weight > 0:
                chosen, target = index, target - weight
                if target < 0:
                    break
        if chosen >= 0:
            found[row] = True
            read_record(shape, arena, node, chosen, entries, row * shape.stride)
            redraw(ranking, centers[row], entries, row * shape.stride, 1)
