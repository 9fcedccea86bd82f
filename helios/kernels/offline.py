"""Looks up what a vertex held at any time, from its whole history, without replaying it."""

from typing import NamedTuple

import numpy as np

from helios.kernels.compiler import kernel, routine
from helios.kernels.hashing import absorb, table_size
from helios.kernels.priority import Ranking, can_be_drawn, compare, lead_of

LEAD, ROW, UNTIL = range(3)
_LEAST = -(2**63)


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
def spans(
    timeline: Timeline, keys: np.ndarray, after_us: np.ndarray, as_of_us: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each key, the start and end of its rows with after < time ≤ as_of."""
    starts, ends = np.zeros(len(keys), np.int64), np.zeros(len(keys), np.int64)
    slots, mask = timeline.slots, len(timeline.slots) - 1
    for index in range(len(keys)):
        slot = absorb(0, keys[index]) & mask
        while slots[slot] and timeline.keys[slots[slot] - 1] != keys[index]:
            slot = (slot + 1) & mask
        if slots[slot]:
            low, high = timeline.bounds[slots[slot] - 1], timeline.bounds[slots[slot]]
            ends[index] = _first_after(timeline.time_us, low, high, as_of_us[index])
            starts[index] = _first_after(timeline.time_us, low, ends[index], after_us[index])
    return starts, ends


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


@kernel
def best_rows(
    tree: Tournament, starts: np.ndarray, ends: np.ndarray, as_of_us: np.ndarray, fanout: int
) -> tuple[np.ndarray, np.ndarray]:
    """The best `fanout` rows of each span that still stand at its time, best first, and the span of each."""
    nodes, leaves = tree.nodes, len(tree.nodes) // 2
    room, longest = 0, 0
    for span in range(len(starts)):
        room += min(fanout, ends[span] - starts[span])
        longest = max(longest, ends[span] - starts[span])
    rows, owners, count = np.empty(room, np.int64), np.empty(room, np.int64), 0
    heap = np.empty(longest, np.int64)  # its nodes never share a leaf
    for span in range(len(starts)):
        low, high, size, moment = leaves + starts[span], leaves + ends[span], 0, as_of_us[span]
        while low < high:
            if low & 1:
                size = _push(tree, heap, size, low, moment)
            if high & 1:
                size = _push(tree, heap, size, high - 1, moment)
            low, high = (low + 1) >> 1, high >> 1
        full = count + fanout
        while size and count < full:
            node = _pop(tree, heap, size)
            size -= 1
            # Follow the winner down to its leaf. Those that it beat on its way up are the next candidates.
            while node < leaves and nodes[node, UNTIL] > moment:
                node = 2 * node + (nodes[2 * node, ROW] != nodes[node, ROW])
                size = _push(tree, heap, size, node ^ 1, moment)
            if nodes[node, UNTIL] > moment:
                rows[count], owners[count] = node - leaves, span
                count += 1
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
