"""Keeps reservoirs equal to the best edges of the trees, after the trees have changed.

A row is always the best `count` of its center's edges. Removing one keeps that true, and so does adding one
that outranks the last. Only a row that ends up short, of a center that has more, is refilled from the tree.
"""

import numpy as np

from helios.kernels.adjacency.branches import (
    DRAW,
    LEAD,
    NO_LEAD,
    best_slot,
    child_of,
    descend,
    is_candidate,
    priority_of,
    raise_bound,
    redraw,
    slot_on_path,
)
from helios.kernels.adjacency.layout import DUE, ROOTS, Shape, Work, compare_keys, level_of
from helios.kernels.adjacency.leaves import unpack_leaf
from helios.kernels.adjacency.updates import IGNORED, REPLACED
from helios.kernels.compiler import kernel, routine, subroutine
from helios.kernels.memory import copy_words, prefetch_word
from helios.kernels.priority import TIME, Ranking, compare
from helios.kernels.reservoir import offer
from helios.kernels.rows import BODY, Store, entries_of, find, make_header, prefetch_row, prefetch_slot

_NEXT = DUE  # a refill chains the leaves that it has opened through this word, which only roots use


@subroutine
def _offer(ranking: Ranking, row: np.ndarray, body: int, count: int, entries: np.ndarray, entry: int) -> int:
    return max(count, offer(ranking, row, body, count, entries, entry))


@subroutine
def _ranks_below(
    ranking: Ranking, entries: np.ndarray, entry: int, row: np.ndarray, body: int, count: int
) -> bool:
    """Whether an entry comes after all the `count` at row[body]."""
    return not count or compare(ranking, entries, entry, row, body + (count - 1) * ranking.stride) < 0


@subroutine
def _descend(
    nodes: Store, shape: Shape, path: np.ndarray, root: int, entries: np.ndarray, entry: int
) -> None:
    descend(nodes, shape, path, root, entries, entry)


@subroutine
def _set_bound(shape: Shape, arena: np.ndarray, path: np.ndarray, height: int, lead: int, draw: int) -> None:
    """Sets the bound of the leaf at the end of the path, and those above it."""
    for level in range(1, height + 1):
        slot = slot_on_path(shape, path, level)
        arena[slot + LEAD], arena[slot + DRAW] = lead, draw
        _, lead, draw = best_slot(shape, arena, path[2 * level])


@routine
def _refill(
    nodes: Store,
    shape: Shape,
    ranking: Ranking,
    work: Work,
    root: int,
    row: np.ndarray,
    body: int,
    count: int,
) -> int:
    """Opens leaves, greatest bound first, until none can improve the row. Gives the row's new count."""
    arena, path, items, stride = nodes.arena, work.path, work.items, shape.stride
    center, height = arena[root], level_of(arena, root)
    known, opened, size, gates = count, -1, 0, work.gates
    while True:
        leaf = root
        if height:
            _, lead, draw = best_slot(shape, arena, root)
            if lead == NO_LEAD or (
                count == ranking.size
                and (lead, draw) < priority_of(ranking, row, body + (count - 1) * stride)
            ):
                break
        for level in range(height, 0, -1):
            path[2 * level], path[2 * level + 1] = leaf, best_slot(shape, arena, leaf)[0]
            leaf = child_of(nodes, slot_on_path(shape, path, level))
        size = unpack_leaf(shape, arena, leaf, items, 0)
        redraw(ranking, center, items, 0, size)
        for entry in range((size - 1) * stride, -1, -stride):
            if is_candidate(ranking, gates, items, entry) and _ranks_below(
                ranking, items, entry, row, body, known
            ):
                count = _offer(ranking, row, body, count, items, entry)
        if not height:
            return count
        _set_bound(shape, arena, path, height, NO_LEAD, 0)
        arena[leaf + _NEXT], opened = opened, leaf

    # Each opened leaf is now bounded by its best edge that stayed out. The last one is still unpacked.
    while opened >= 0:
        work.spare[LEAD], work.spare[DRAW] = NO_LEAD, 0
        for entry in range(0, size * stride, stride):
            if is_candidate(ranking, gates, items, entry) and _ranks_below(
                ranking, items, entry, row, body, count
            ):
                lead, draw = priority_of(ranking, items, entry)
                raise_bound(work.spare, 0, lead, draw)
        _descend(nodes, shape, path, root, items, 0)
        _set_bound(shape, arena, path, height, work.spare[LEAD], work.spare[DRAW])
        following = arena[opened + _NEXT]
        arena[opened + _NEXT], opened = 0, following
        if opened >= 0:
            size = unpack_leaf(shape, arena, opened, items, 0)
            redraw(ranking, center, items, 0, size)
    return count


@routine
def _hand_back(
    nodes: Store, shape: Shape, ranking: Ranking, path: np.ndarray, root: int, entries: np.ndarray, entry: int
) -> None:
    """Makes the bounds cover an edge that was pushed out of the sample."""
    _descend(nodes, shape, path, root, entries, entry)
    lead, draw = priority_of(ranking, entries, entry)
    for level in range(1, level_of(nodes.arena, root) + 1):
        raise_bound(nodes.arena, slot_on_path(shape, path, level), lead, draw)


@routine
def _index_of_edge(
    shape: Shape, row: np.ndarray, body: int, count: int, entries: np.ndarray, entry: int
) -> int:
    for index in range(count):
        if compare_keys(shape, entries, entry, row, body + index * shape.stride) == 0:
            return index
    return -1


@routine
def _drop_expired(stride: int, row: np.ndarray, body: int, count: int, cutoff_us: int) -> int:
    kept = 0
    for index in range(count):
        if row[body + index * stride + TIME] > cutoff_us:
            for word in range(stride):
                row[body + kept * stride + word] = row[body + index * stride + word]
            kept += 1
    return kept


@routine
def _differ(a: np.ndarray, i: int, b: np.ndarray, j: int, words: int) -> bool:
    same = 0
    while same < words and a[i + same] == b[j + same]:
        same += 1
    return same < words


@routine
def _prefetch_ahead(
    nodes: Store, held: np.ndarray, positions: np.ndarray, keys: np.ndarray, group: int, words: int
) -> None:
    prefetch_slot(nodes, ROOTS, keys[group + 4])
    prefetch_row(nodes, ROOTS, keys[group + 2])
    end = positions[group + 4] + BODY + words
    for word in range(end, end - min(words, 128) - 8, -8):
        prefetch_word(held, word)


@kernel
def changed_rows(
    nodes: Store,
    shape: Shape,
    ranking: Ranking,
    work: Work,
    held: np.ndarray,
    positions: np.ndarray,
    keys: np.ndarray,
    entries: np.ndarray,
    order: np.ndarray,
    bounds: np.ndarray,
    outcomes: np.ndarray,
    cutoff_us: int,
) -> np.ndarray:
    """The rows that what `apply_changes` did changes. Each key's old row is at its position in `held`."""
    stride, size, room = shape.stride, ranking.size, 0
    for group in range(len(keys)):
        count = entries_of(held[positions[group] + 1]) if positions[group] >= 0 else 0
        room += BODY + stride * min(size, count + bounds[group + 1] - bounds[group])
    rows, end = np.empty(room, np.int64), 0
    for group in range(len(keys)):
        if group + 4 < len(keys):
            _prefetch_ahead(nodes, held, positions, keys, group, size * stride)
        old, body = positions[group] + BODY, end + BODY
        count = old_count = entries_of(held[old - 1]) if positions[group] >= 0 else 0
        whole = count < size  # the row has every edge that can be drawn
        row, start = held, old  # until the first change
        for member in range(bounds[group], bounds[group + 1]):
            record = order[member]
            entry, expiring, gone, enters = record * stride, record >= len(outcomes), -1, False
            if not expiring:
                if outcomes[record] == REPLACED:
                    gone = _index_of_edge(shape, row, start, count, entries, entry)
                if outcomes[record] != IGNORED and is_candidate(ranking, work.gates, entries, entry):
                    enters = whole or not _ranks_below(ranking, entries, entry, row, start, count)
                if gone < 0 and not enters:
                    continue
            if row is held:
                copy_words(rows, body, held, old, count * stride)
                row, start = rows, body
            if expiring:
                count = _drop_expired(stride, rows, body, count, cutoff_us)
            if gone >= 0:
                count -= 1
                copy_words(
                    rows, body + gone * stride, rows, body + (gone + 1) * stride, (count - gone) * stride
                )
            if enters:
                count = _offer(ranking, rows, body, count, entries, entry)
                whole &= count < size
        if row is held:
            continue
        root = -1 if whole else find(nodes, ROOTS, keys[group])
        if root >= 0 and level_of(nodes.arena, root):
            for entry in range(old + (old_count - 1) * stride, old - 1, -stride):
                if not _ranks_below(ranking, held, entry, rows, body, count):
                    break
                if held[entry + TIME] > cutoff_us:
                    _hand_back(nodes, shape, ranking, work.path, root, held, entry)
        if root >= 0 and count < size:
            count = _refill(nodes, shape, ranking, work, root, rows, body, count)
        if count != old_count or _differ(held, old, rows, body, count * stride):
            rows[end], rows[end + 1] = (
                keys[group],
                make_header(BODY + count * stride, ranking.id_words, stride),
            )
            end = body + count * stride
    return rows[:end]
