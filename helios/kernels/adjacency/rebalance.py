"""Writes a changed leaf back, splitting and merging nodes on the way to the root."""

import numpy as np

from helios.kernels.adjacency.branches import (
    CHILD,
    DRAW,
    KEY,
    LEAD,
    NO_LEAD,
    OLDEST,
    SLOTS,
    best_slot,
    child_of,
    is_candidate,
    pack_branch,
    priority_of,
    raise_bound,
    redraw,
    slot_at,
)
from helios.kernels.adjacency.layout import (
    CHILDREN,
    DUE,
    HEIGHT,
    LAST_SERIAL,
    ROOTS,
    Shape,
    Work,
    count_of,
    level_of,
)
from helios.kernels.adjacency.leaves import extremes, pack_leaf, unpack_leaf
from helios.kernels.compiler import routine, subroutine
from helios.kernels.memory import copy_words
from helios.kernels.priority import TIME, Ranking
from helios.kernels.rows import Store, find, remove, table_of


@subroutine
def _pack(
    nodes: Store, shape: Shape, table: int, key: int, level: int, items: np.ndarray, start: int, count: int
) -> int:
    if level:
        return pack_branch(nodes, shape, table, key, level, items, start, count)
    return pack_leaf(nodes, shape, table, key, items, start, count)


@subroutine
def _unpack(nodes: Store, shape: Shape, node: int, items: np.ndarray, start: int) -> int:
    """Takes a node out of the store."""
    arena, count = nodes.arena, count_of(nodes.arena, node)
    if level_of(arena, node):
        copy_words(items, start, arena, node + SLOTS, count * (KEY + shape.key_words))
    else:
        unpack_leaf(shape, arena, node, items, start)
    remove(nodes, table_of(arena[node + 1]), arena[node])
    return count


@routine
def _summarize(shape: Shape, arena: np.ndarray, node: int, work: Work, start: int, slot: int) -> None:
    """Makes the slot for a node just packed from items[start], all but a leaf's bound."""
    items, spare, count = work.items, work.spare, count_of(arena, node)
    if level_of(arena, node):
        spare[slot + OLDEST] = extremes(items, start + OLDEST, count, KEY + shape.key_words)[0]
        _, spare[slot + LEAD], spare[slot + DRAW] = best_slot(shape, arena, node)
        copy_words(spare, slot + KEY, items, start + KEY, shape.key_words)
    else:
        spare[slot + OLDEST] = extremes(items, start + TIME, count, shape.stride)[0]
        copy_words(spare, slot + KEY, items, start, shape.key_words)


@routine
def _bound_afresh(ranking: Ranking, center: int, work: Work, start: int, count: int, slot: int) -> None:
    redraw(ranking, center, work.items, start, count)
    work.spare[slot + LEAD], work.spare[slot + DRAW] = NO_LEAD, 0
    for index in range(count):
        if is_candidate(ranking, work.gates, work.items, start + index * ranking.stride):
            lead, draw = priority_of(ranking, work.items, start + index * ranking.stride)
            raise_bound(work.spare, slot, lead, draw)


@subroutine
def settle(
    nodes: Store, shape: Shape, ranking: Ranking, work: Work, center: int, height: int, count: int, due: int
) -> None:
    """The leaf at the end of the path becomes the first `count` items: none, or up to one too many.

    Every node but a root keeps at least two items, and a third of what it can hold.
    """
    arena, path, items, spare = nodes.arena, work.path, work.items, work.spare
    level, slot_words = 0, KEY + shape.key_words
    while True:
        width, limit = (slot_words, shape.fanout) if level else (shape.stride, shape.leaf_size)
        if level == height and not count:
            remove(nodes, ROOTS, center)
            return
        if level == height and level and count == 1:
            count = _unpack(nodes, shape, find(nodes, CHILDREN, items[CHILD]), items, 0)
            level = height = height - 1
            continue
        if level == height and count <= limit:
            root = _pack(nodes, shape, ROOTS, center, level, items, 0, count)
            arena[root + DUE] = due
            work.counters[HEIGHT] = max(work.counters[HEIGHT], height)
            return

        # The items replace `taken` of the parent's `slots`, from `first` on. A full root gets a new parent.
        parent = first = taken = slots = 0
        if level == height:
            height += 1
        else:
            parent, first, taken = path[2 * level + 2], path[2 * level + 3], 1
            slots, slot = count_of(arena, parent), slot_at(shape, parent, first)
            copy_words(spare, 0, arena, slot, slot_words)
            if count < max(2, limit // 3):
                slot += -slot_words if first else slot_words
                raise_bound(spare, 0, arena[slot + LEAD], arena[slot + DRAW])
                sibling, start = child_of(nodes, slot), count * width
                if first:
                    copy_words(items, count_of(arena, sibling) * width, items, 0, start)
                    first, start = first - 1, 0
                count, taken = count + _unpack(nodes, shape, sibling, items, start), 2

        parts = 2 if count > limit else 1
        for part in range(parts):
            if part or not taken:
                work.counters[LAST_SERIAL] += 1
                spare[part * slot_words + CHILD] = work.counters[LAST_SERIAL]
            slot, start, size = part * slot_words, part * (count // 2) * width, (count + part) // parts
            node = _pack(nodes, shape, CHILDREN, spare[slot + CHILD], level, items, start, size)
            _summarize(shape, arena, node, work, start, slot)
            if parts == 2 and not level:
                _bound_afresh(ranking, center, work, start, size, slot)

        after = slots - first - taken
        copy_words(items, 0, arena, parent + SLOTS, first * slot_words)
        copy_words(items, first * slot_words, spare, 0, parts * slot_words)
        copy_words(
            items,
            (first + parts) * slot_words,
            arena,
            slot_at(shape, parent, first + taken),
            after * slot_words,
        )
        level, count = level + 1, first + parts + after
