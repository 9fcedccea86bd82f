"""Works out where new rows go in a lane. The caller moves the columns."""

from typing import NamedTuple

import numpy as np

from helios.kernels.compiler import kernel, routine, subroutine
from helios.kernels.memory import compare_bytes
from helios.kernels.store.lanes import COUNT, END, FIRST, FROM, LIMIT, OLD_COUNT, START, TO, VERTEX, Rows


class Order(NamedTuple):
    """A vertex's rows stand by time, the neighbor's key, the ID, and then their contents."""

    keys: np.ndarray
    id_words: int
    features: np.ndarray
    """In the order of their names: where each starts in a row's extra bytes, and its length."""
    contents_identify: bool
    """Otherwise, of rows that differ only in their contents, the greatest replaces the others."""


class Insertion(NamedTuple):
    sources: np.ndarray
    targets: np.ndarray
    """New row `sources[i]` goes to the lane's row `targets[i]`, after the moves."""
    is_new: np.ndarray
    """If not, it replaces the row that is there."""
    moves: np.ndarray
    changes: np.ndarray
    spans: np.ndarray
    """The new START, END and LIMIT of each changed vertex."""
    end: int


@subroutine
def _compare_tied(order: Order, a: Rows, i: int, b: Rows, j: int, with_contents: bool) -> int:
    if a.neighbor[i] != b.neighbor[j]:
        return 1 if order.keys[a.neighbor[i]] > order.keys[b.neighbor[j]] else -1
    for word in range(order.id_words):
        if a.extra[i, word] != b.extra[j, word]:
            return 1 if a.extra[i, word] > b.extra[j, word] else -1
    if not with_contents:
        return 0
    if a.weight[i] != b.weight[j]:
        return 1 if a.weight[i] > b.weight[j] else -1
    for feature in range(len(order.features)):
        start, length = order.features[feature, 0], order.features[feature, 1]
        difference = compare_bytes(a.extra[i], start, b.extra[j], start, length)
        if difference:
            return difference
    return 0


@routine
def _compare(order: Order, a: Rows, i: int, b: Rows, j: int, with_contents: bool) -> int:
    if a.time_us[i] != b.time_us[j]:
        return 1 if a.time_us[i] > b.time_us[j] else -1
    return _compare_tied(order, a, i, b, j, with_contents)


@routine
def _sort(order: Order, rows: Rows, picked: np.ndarray, spare: np.ndarray) -> None:
    """A merge sort, which only checks runs that are in order already."""
    width = 1
    while width < len(picked):
        for low in range(0, len(picked) - width, 2 * width):
            right, high = low + width, min(low + 2 * width, len(picked))
            if _compare(order, rows, picked[right - 1], rows, picked[right], True) <= 0:
                continue
            for left in range(width):
                spare[left] = picked[low + left]
            left, at = 0, low
            while left < width:
                if right < high and _compare(order, rows, picked[right], rows, spare[left], True) < 0:
                    picked[at], right = picked[right], right + 1
                else:
                    picked[at], left = spare[left], left + 1
                at += 1
        width *= 2


@kernel
def in_order(order: Order, rows: Rows, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorts each group of rows, and leaves out those that another replaces. Gives the rows and their bounds."""
    picked, spare = np.empty(bounds[-1], np.int64), np.empty(bounds[-1], np.int64)
    kept_bounds, count = np.zeros(len(bounds), np.int64), 0
    for group in range(len(bounds) - 1):
        low, high = bounds[group], bounds[group + 1]
        for row in range(low, high):
            picked[row] = row
        _sort(order, rows, picked[low:high], spare)
        for at in range(low, high):
            if at + 1 == high or _compare(
                order, rows, picked[at], rows, picked[at + 1], order.contents_identify
            ):
                picked[count] = picked[at]
                count += 1
        kept_bounds[group + 1] = count
    return picked[:count], kept_bounds


@routine
def _first_not_before(order: Order, lane: Rows, low: int, high: int, rows: Rows, row: int) -> int:
    if low == high or lane.time_us[high - 1] < rows.time_us[row]:
        return high
    while low < high:
        middle = (low + high) >> 1
        is_before = _compare(order, lane, middle, rows, row, order.contents_identify) < 0
        low, high = (middle + 1, high) if is_before else (low, middle)
    return low


@routine
def roomy(count: int) -> int:
    """The rows that a growing span gets."""
    return count + count // 4 + 1


@routine
def _add_move(moves: np.ndarray, count: int, start: int, to: int, length: int) -> int:
    if not length or start == to:
        return count
    moves[count, FROM], moves[count, TO], moves[count, COUNT] = start, to, length
    return count + 1


@kernel
def plan_insertion(
    order: Order,
    lane: Rows,
    spans: np.ndarray,
    lane_end: int,
    rows: Rows,
    vertices: np.ndarray,
    picked: np.ndarray,
    bounds: np.ndarray,
) -> Insertion:
    """For rows as `in_order` gives them, a group for each vertex. A span that lacks room moves to the lane's end."""
    sources, targets = np.empty(len(picked), np.int64), np.empty(len(picked), np.int64)
    is_new, moves = np.empty(len(picked), np.bool_), np.empty((len(picked) + len(vertices), 3), np.int64)
    changes, new_spans = np.empty((len(vertices), 3), np.int64), np.empty((len(vertices), 3), np.int64)
    count = move_count = changed = 0
    for group in range(len(vertices)):
        vertex = vertices[group]
        start, end, limit = spans[vertex, START], spans[vertex, END], spans[vertex, LIMIT]
        first, place, added = count, start, 0
        for at in range(bounds[group], bounds[group + 1]):
            row = picked[at]
            place = _first_not_before(order, lane, place, end, rows, row)
            is_new[count] = (
                place == end or _compare(order, lane, place, rows, row, order.contents_identify) != 0
            )
            if is_new[count] or _compare(order, lane, place, rows, row, True) < 0:
                sources[count], targets[count] = row, place
                added += is_new[count]
                count += 1
        if count == first:
            continue
        new_start, total = start, end - start + added
        if start + total > limit:
            new_start, limit = lane_end, lane_end + (roomy(total) if limit > start else total)
            lane_end = limit
        changes[changed, VERTEX], changes[changed, FIRST] = vertex, targets[first] - start
        changes[changed, OLD_COUNT] = end - start
        new_spans[changed, START], new_spans[changed, END] = new_start, new_start + total
        new_spans[changed, LIMIT] = limit
        changed += 1
        # Last to first, so that no move overwrites rows that have yet to move.
        shift = new_start - start + added
        for at in range(count - 1, first - 1, -1):
            if is_new[at]:
                move_count = _add_move(moves, move_count, targets[at], targets[at] + shift, end - targets[at])
                end, shift = targets[at], shift - 1
            targets[at] += shift
        move_count = _add_move(moves, move_count, start, new_start, end - start)
    return Insertion(
        sources[:count],
        targets[:count],
        is_new[:count],
        moves[:move_count],
        changes[:changed],
        new_spans[:changed],
        lane_end,
    )
