"""Applies records to the trees, and drops the ones that have expired."""

import numpy as np

from helios.kernels.adjacency.branches import (
    KEY,
    OLDEST,
    child_of,
    descend,
    is_candidate,
    priority_of,
    raise_bound,
    slot_at,
    slot_on_path,
)
from helios.kernels.adjacency.layout import (
    DUE,
    NEVER,
    ROOTS,
    Shape,
    Work,
    count_of,
    is_tombstone,
    level_of,
)
from helios.kernels.adjacency.leaves import open_gap, record_fits, search_leaf, unpack_leaf, write_record
from helios.kernels.adjacency.lookahead import WINDOW, look_ahead
from helios.kernels.adjacency.rebalance import settle
from helios.kernels.adjacency.schedule import schedule
from helios.kernels.compiler import kernel, routine
from helios.kernels.memory import copy_words
from helios.kernels.priority import TIME, Ranking, compare_contents
from helios.kernels.rows import END, ROWS, Store, find

# What a record did.
IGNORED, ADDED, REPLACED = range(3)


@routine
def _wins(ranking: Ranking, entries: np.ndarray, entry: int, old: np.ndarray) -> bool:
    if entries[entry + TIME] != old[TIME]:
        return entries[entry + TIME] > old[TIME]
    if is_tombstone(old, 0) or is_tombstone(entries, entry):
        return not is_tombstone(old, 0)
    return compare_contents(ranking, entries, entry, old, 0) > 0


@routine
def _put(
    nodes: Store, shape: Shape, ranking: Ranking, work: Work, root: int, entries: np.ndarray, entry: int
) -> tuple[int, int]:
    """What the record does, and the number of items left to settle: 0 if it went into its leaf in place."""
    arena, path, stride = nodes.arena, work.path, shape.stride
    height, leaf = level_of(arena, root), descend(nodes, shape, path, root, entries, entry)
    index, found = search_leaf(shape, arena, leaf, entries, entry, work.spare)
    if found and not _wins(ranking, entries, entry, work.spare):
        return IGNORED, 0
    for level in range(1, height + 1):
        slot = slot_on_path(shape, path, level)
        arena[slot + OLDEST] = min(arena[slot + OLDEST], entries[entry + TIME])
        if is_candidate(ranking, work.gates, entries, entry):
            lead, draw = priority_of(ranking, entries, entry)
            raise_bound(arena, slot, lead, draw)
    outcome, count = REPLACED if found else ADDED, count_of(arena, leaf)
    if (found or count < shape.leaf_size) and record_fits(shape, arena, leaf, entries, entry):
        if not found:
            leaf = open_gap(nodes, shape, leaf, index)
        write_record(shape, arena, leaf, index, entries, entry)
        return outcome, 0
    unpack_leaf(shape, arena, leaf, work.items, 0)
    if not found:
        copy_words(work.items, (index + 1) * stride, work.items, index * stride, (count - index) * stride)
        count += 1
    copy_words(work.items, index * stride, entries, entry, stride)
    return outcome, count


@routine
def _oldest_slot(shape: Shape, arena: np.ndarray, branch: int) -> int:
    best = 0
    for index in range(1, count_of(arena, branch)):
        if arena[slot_at(shape, branch, index) + OLDEST] < arena[slot_at(shape, branch, best) + OLDEST]:
            best = index
    return best


@routine
def _trim(nodes: Store, shape: Shape, work: Work, node: int, cutoff_us: int) -> tuple[int, int]:
    """Finds a leaf that may hold expired records, and leaves its other ones as items to settle.

    Gives their number, or -1 if nothing has expired, and the oldest time that the center may still have.
    """
    arena, items, height = nodes.arena, work.items, level_of(nodes.arena, node)
    for level in range(height, 0, -1):
        work.path[2 * level], work.path[2 * level + 1] = node, _oldest_slot(shape, arena, node)
        slot = slot_on_path(shape, work.path, level)
        if level == height and arena[slot + OLDEST] > cutoff_us:
            return -1, arena[slot + OLDEST]
        node = child_of(nodes, slot)
    kept, oldest = 0, NEVER
    for index in range(unpack_leaf(shape, arena, node, items, 0)):
        time_us = items[index * shape.stride + TIME]
        if time_us > cutoff_us:
            for word in range(shape.stride):
                items[kept * shape.stride + word] = items[index * shape.stride + word]
            kept, oldest = kept + 1, min(oldest, time_us)
    return kept, arena[work.path[2 * height] + DUE] if height else oldest


@routine
def _has_room(nodes: Store, shape: Shape, height: int) -> bool:
    """Whether one change to a tree is sure to fit. `Adjacency._make_room` must give at least this much."""
    rows = 2 * height + 3
    words = rows * max((shape.leaf_size + 8) * shape.stride, (shape.fanout + 8) * (KEY + shape.key_words))
    fits_index = 10 * (nodes.counters[ROWS] + rows) <= 7 * len(nodes.index)
    return fits_index and nodes.counters[END] + words <= len(nodes.arena)


@kernel
def apply_changes(
    nodes: Store,
    shape: Shape,
    ranking: Ranking,
    work: Work,
    queue: np.ndarray,
    centers: np.ndarray,
    entries: np.ndarray,
    order: np.ndarray,
    outcomes: np.ndarray,
    cutoff_us: int,
    done: int,
) -> int:
    """Goes on from `order[done]` until the store is short of room, and says how far it got.

    A center that has no entry (they come last in `centers`) is cleared of expired records. The queue is
    empty if nothing ever expires, and otherwise has room for one pair more than there are distinct centers.
    """
    arena, unscheduled, warm = nodes.arena, False, done
    while done < len(order):
        if done >= warm and done + 1 < len(order):
            look_ahead(nodes, shape, work.path, centers, entries, order, done)
            warm = done + WINDOW
        record = order[done]
        center, entry = centers[record], record * shape.stride
        root = find(nodes, ROOTS, center)
        height, was_due = (level_of(arena, root), arena[root + DUE]) if root >= 0 else (0, NEVER)
        due, count, stuck = was_due, -1, not _has_room(nodes, shape, height)
        if stuck:
            pass
        elif record >= len(outcomes):
            if due <= cutoff_us:
                count, due = _trim(nodes, shape, work, root, cutoff_us)
            done += due > cutoff_us
        else:
            done += 1
            if entries[entry + TIME] > cutoff_us:
                if root < 0:
                    copy_words(work.items, 0, entries, entry, shape.stride)
                    outcomes[record], count = ADDED, 1
                else:
                    outcomes[record], count = _put(nodes, shape, ranking, work, root, entries, entry)
                    count = count or -1
                if outcomes[record] != IGNORED:
                    due = min(due, entries[entry + TIME])
        if count >= 0:
            settle(nodes, shape, ranking, work, center, height, count, due)
        elif due != was_due:
            arena[find(nodes, ROOTS, center) + DUE] = due
        unscheduled |= due != was_due
        if unscheduled and (stuck or done == len(order) or centers[order[done]] != center):
            if len(queue) and due != NEVER:
                schedule(queue, work.counters, due, center)
            unscheduled = False
        if stuck:
            break
    return done
