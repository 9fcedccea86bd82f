"""Looks up what a vertex held at any time, from its whole history, without replaying it."""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from helios.kernels.compiler import kernel, routine
from helios.kernels.hashing import absorb, table_size
from helios.kernels.memory import prefetch_word
from helios.kernels.priority import Ranking, can_be_drawn, compare, lead_of

LEAD, ROW, UNTIL = range(3)
_LEAST = -(2**63)

SCANNED_ROWS = 768
"""Up to this many edges, reading them all is quicker than walking the tree."""


class Timeline(NamedTuple):
    """Records by key, then time: those of keys[i] are the rows bounds[i] to bounds[i + 1]."""

    keys: np.ndarray
    slots: np.ndarray
    """An open-addressed table of i + 1."""
    bounds: np.ndarray
    time_us: np.ndarray


class Tournament(NamedTuple):
    """A binary tree over a timeline's n edges: node i has children 2i and 2i + 1, and row r is node n + r.

    A node holds the LEAD and ROW of the best edge below it, and the latest UNTIL: the time at which an edge
    is replaced or deleted. So the best k of any span of time take about k log n steps, however long it is.
    """

    ranking: Ranking
    entries: np.ndarray
    nodes: np.ndarray


@kernel
def slots_for(keys: np.ndarray) -> np.ndarray:
    slots = np.zeros(table_size(len(keys)), np.int64)
    mask = len(slots) - 1
    for index in range(len(keys)):
        slot = absorb(0, keys[index]) & mask
        while slots[slot]:
            slot = (slot + 1) & mask
        slots[slot] = index + 1
    return slots


@routine
def _first_after(time_us: np.ndarray, low: int, high: int, moment_us: int) -> int:
    if low == high or time_us[low] > moment_us:
        return low
    if time_us[high - 1] <= moment_us:
        return high
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if time_us[middle] > moment_us else (middle + 1, high)
    return low


@kernel
def spans(timeline: Timeline, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each key, the start and end of its rows."""
    starts, ends = np.zeros(len(keys), np.int64), np.zeros(len(keys), np.int64)
    slots, mask = timeline.slots, len(timeline.slots) - 1
    for index in range(len(keys)):
        if index + 16 < len(keys):
            prefetch_word(slots, absorb(0, keys[index + 16]) & mask)
            likely = slots[absorb(0, keys[index + 8]) & mask] - 1
            prefetch_word(timeline.keys, likely)
            prefetch_word(timeline.bounds, likely)
        slot = absorb(0, keys[index]) & mask
        while slots[slot] and timeline.keys[slots[slot] - 1] != keys[index]:
            slot = (slot + 1) & mask
        if slots[slot]:
            starts[index], ends[index] = timeline.bounds[slots[slot] - 1], timeline.bounds[slots[slot]]
    return starts, ends


@kernel
def narrow_spans(
    time_us: np.ndarray, starts: np.ndarray, ends: np.ndarray, after_us: np.ndarray, as_of_us: np.ndarray
) -> None:
    """Cuts each span to its rows with after < time ≤ as_of."""
    for index in range(len(starts)):
        if index + 8 < len(starts):
            prefetch_word(time_us, starts[index + 8])
            prefetch_word(time_us, ends[index + 8] - 1)
        ends[index] = _first_after(time_us, starts[index], ends[index], as_of_us[index])
        starts[index] = _first_after(time_us, starts[index], ends[index], after_us[index])


@routine
def _beats(tree: Tournament, a: int, b: int) -> bool:
    nodes, stride = tree.nodes, tree.ranking.stride
    if nodes[a, LEAD] != nodes[b, LEAD]:
        return nodes[a, LEAD] > nodes[b, LEAD]
    return (
        compare(tree.ranking, tree.entries, nodes[a, ROW] * stride, tree.entries, nodes[b, ROW] * stride) > 0
    )


@kernel
def fill_tournament(tree: Tournament, until_us: np.ndarray) -> None:
    nodes, count = tree.nodes, len(until_us)
    for row in range(count):
        entry = row * tree.ranking.stride
        drawn = can_be_drawn(tree.ranking, tree.entries, entry)
        nodes[count + row, LEAD] = lead_of(tree.ranking, tree.entries, entry) if drawn else _LEAST
        nodes[count + row, ROW] = row
        nodes[count + row, UNTIL] = until_us[row] if drawn else _LEAST
    for node in range(count - 1, 0, -1):
        winner = 2 * node if _beats(tree, 2 * node, 2 * node + 1) else 2 * node + 1
        nodes[node, LEAD], nodes[node, ROW] = nodes[winner, LEAD], nodes[winner, ROW]
        nodes[node, UNTIL] = max(nodes[2 * node, UNTIL], nodes[2 * node + 1, UNTIL])


@routine
def _push(tree: Tournament, heap: np.ndarray, size: int, node: int, as_of_us: int) -> int:
    """Adds a node unless every edge below it is gone by then. Gives the heap's new size."""
    if tree.nodes[node, UNTIL] <= as_of_us:
        return size
    at = size
    while at and _beats(tree, node, heap[(at - 1) >> 1]):
        heap[at] = heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    heap[at] = node
    return size + 1


@routine
def _pop(tree: Tournament, heap: np.ndarray, size: int) -> int:
    best, last, at, child = heap[0], heap[size - 1], 0, 1
    while child < size - 1:
        if child + 2 < size and _beats(tree, heap[child + 1], heap[child]):
            child += 1
        if not _beats(tree, heap[child], last):
            break
        heap[at] = heap[child]
        at, child = child, 2 * child + 1
    heap[at] = last
    return best


@routine
def _search(tree: Tournament, low: int, high: int, moment: int, best: np.ndarray, heap: np.ndarray) -> int:
    """Fills `best` with the best leaves from `low` to `high` that stand at the moment. Gives their number."""
    nodes, leaves, size, count = tree.nodes, len(tree.nodes) // 2, 0, 0
    while low < high:
        if low & 1:
            size = _push(tree, heap, size, low, moment)
        if high & 1:
            size = _push(tree, heap, size, high - 1, moment)
        low, high = (low + 1) >> 1, high >> 1
    while size and count < len(best):
        node = _pop(tree, heap, size)
        size -= 1
        # Follow the winner down to its leaf. Those that it beat on its way up are the next candidates.
        while node < leaves and nodes[node, UNTIL] > moment:
            node = 2 * node + (nodes[2 * node, ROW] != nodes[node, ROW])
            size = _push(tree, heap, size, node ^ 1, moment)
        if nodes[node, UNTIL] > moment:
            best[count] = node
            count += 1
    return count


@routine
def _scan(tree: Tournament, low: int, high: int, moment: int, best: np.ndarray, leads: np.ndarray) -> int:
    """As `_search`, by insertion. It goes newest first, since then time-based orders need few moves."""
    nodes, count, cutoff = tree.nodes, 0, _LEAST
    # Unsigned indexes spare Numba's check for negative ones.
    for leaf in range(high - 1, low - 1, -1):
        lead = nodes[uint64(leaf), LEAD]
        if lead < cutoff or nodes[leaf, UNTIL] <= moment:
            continue
        at = count
        while at and leads[uint64(at - 1)] <= lead:
            if leads[uint64(at - 1)] == lead and not _beats(tree, leaf, best[at - 1]):
                break
            if at < len(best):
                best[uint64(at)], leads[uint64(at)] = best[uint64(at - 1)], leads[uint64(at - 1)]
            at -= 1
        if at < len(best):
            best[at], leads[at] = leaf, lead
            count = min(count + 1, len(best))
            if count == len(best):
                cutoff = leads[count - 1]
    return count


@kernel
def best_rows(
    tree: Tournament, starts: np.ndarray, ends: np.ndarray, as_of_us: np.ndarray, fanout: int
) -> tuple[np.ndarray, np.ndarray]:
    """The best `fanout` rows of each span that still stand at its time, best first, and the span of each."""
    leaves, room, longest = len(tree.nodes) // 2, 0, 0
    for span in range(len(starts)):
        room += min(fanout, ends[span] - starts[span])
        longest = max(longest, ends[span] - starts[span])
    rows, owners, count = np.empty(room, np.int64), np.empty(room, np.int64), 0
    best, scratch = np.empty(fanout, np.int64), np.empty(longest, np.int64)
    for span in range(len(starts)):
        if span + 1 < len(starts):
            for leaf in range(max(starts[span + 1], ends[span + 1] - 48), ends[span + 1], 2):
                prefetch_word(tree.nodes, 3 * (leaves + leaf))
        low, high = leaves + starts[span], leaves + ends[span]
        if high - low <= SCANNED_ROWS:
            found = _scan(tree, low, high, as_of_us[span], best, scratch)
        else:
            found = _search(tree, low, high, as_of_us[span], best, scratch)
        for place in range(found):
            rows[count + place], owners[count + place] = best[place] - leaves, span
        count += found
    return rows[:count], owners[:count]


@kernel
def number_vertices(copies: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct (copy, key) first appears, and each row's index among those."""
    slots = np.zeros(table_size(len(keys)), np.int32)
    firsts, numbers = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64)
    count, mask = 0, len(slots) - 1
    for row in range(len(keys)):
        slot = absorb(absorb(0, copies[row]), keys[row]) & mask
        while slots[slot]:
            first = firsts[slots[slot] - 1]
            if keys[first] == keys[row] and copies[first] == copies[row]:
                break
            slot = (slot + 1) & mask
        if not slots[slot]:
            firsts[count] = row
            count += 1
            slots[slot] = count
        numbers[row] = slots[slot] - 1
    return firsts[:count], numbers
