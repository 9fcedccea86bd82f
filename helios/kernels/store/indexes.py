"""Columns that are derived from a lane's rows. Each kernel brings one up to date after a list of changes.

An index of a span does not depend on where the span is, so it moves with it.
"""

import numpy as np

from helios.kernels.compiler import kernel, routine
from helios.kernels.memory import copy_words
from helios.kernels.store.lanes import CARRY, END, FIRST, OLD_COUNT, START, VERTEX, Rows

# In the index of ends, for rows that never stand: a delete that is its edge's latest record, and an older one.
LAST_DELETE, OLD_DELETE = -(2**63) + 1, -(2**63)
STANDING = 2**63 - 1

OFFSET_MASK = 0xFFFFFFFF
_INSERTED_LINKS = 48


@kernel
def fill_sums(sums: np.ndarray, lane: Rows, spans: np.ndarray, changes: np.ndarray) -> None:
    """Each row has the sum of the positive weights up to it. CARRY keeps what rounding lost, for the next append."""
    for change in range(len(changes)):
        vertex = changes[change, VERTEX]
        first, total, lost = spans[vertex, START], 0.0, 0.0
        if 0 < changes[change, FIRST] == changes[change, OLD_COUNT]:
            first += changes[change, FIRST]
            total, lost = sums[first - 1], np.int64(spans[vertex, CARRY]).view(np.float64)
        for row in range(first, spans[vertex, END]):
            weight = max(np.float64(lane.weight[row]), 0.0)
            rounded = total + weight
            lost += min(total, weight) - (rounded - max(total, weight))
            total = rounded
            sums[row] = total + lost
        spans[vertex, CARRY] = np.float64(lost - (total + lost - total)).view(np.int64)


@routine
def _sort(links: np.ndarray, spare: np.ndarray, places: np.ndarray) -> None:
    """Their offsets are in order already."""
    if len(links) <= _INSERTED_LINKS:
        for count in range(1, len(links)):
            link, at = links[count], count
            while at and links[at - 1] > link:
                links[at], at = links[at - 1], at - 1
            links[at] = link
        return
    greatest, shift = 0, 32
    for link in links:
        greatest = max(greatest, link)
    while shift < 64 and greatest >> shift:  # a radix sort, by a byte of the neighbor at a time
        for digit in range(257):
            places[digit] = 0
        for link in links:
            places[(link >> shift & 255) + 1] += 1
        for digit in range(256):
            places[digit + 1] += places[digit]
        for link in links:
            spare[places[link >> shift & 255]] = link
            places[link >> shift & 255] += 1
        copy_words(links, 0, spare, 0, len(links))
        shift += 8


@routine
def _merge(words: np.ndarray, count: int, more: np.ndarray) -> None:
    """Merges `more` into the first `count` words, from the back."""
    left = len(more)
    while left and count:
        takes_old = words[count - 1] > more[left - 1]
        words[count + left - 1] = max(words[count - 1], more[left - 1])
        count, left = count - takes_old, left - 1 + takes_old
    for at in range(left):
        words[at] = more[at]


@kernel
def fill_links(links: np.ndarray, lane: Rows, spans: np.ndarray, changes: np.ndarray) -> None:
    """A span has `neighbor << 32 | the row's offset` for each of its rows, sorted."""
    longest = 0
    for change in range(len(changes)):
        vertex = changes[change, VERTEX]
        longest = max(longest, spans[vertex, END] - spans[vertex, START] - changes[change, FIRST])
    fresh, spare = np.empty(longest, np.int64), np.empty(longest, np.int64)
    places = np.empty(257, np.int64)
    for change in range(len(changes)):
        vertex, first = changes[change, VERTEX], changes[change, FIRST]
        start, count = spans[vertex, START], spans[vertex, END] - spans[vertex, START]
        if 0 < first < changes[change, OLD_COUNT]:
            kept = start
            for row in range(start, start + changes[change, OLD_COUNT]):
                links[kept] = links[row]
                kept += links[row] & OFFSET_MASK < first
        for offset in range(first, count):
            fresh[offset - first] = np.int64(lane.neighbor[start + offset]) << 32 | offset
        _sort(fresh[: count - first], spare, places)
        _merge(links[start:], first, fresh[: count - first])


@kernel
def fill_ends(ends: np.ndarray, lane: Rows, spans: np.ndarray, changes: np.ndarray, neighbors: int) -> None:
    """For the records of state edges: the time at which each is replaced or deleted, or STANDING."""
    next_us = np.empty(neighbors, np.int64)
    for change in range(len(changes)):
        start, end = spans[changes[change, VERTEX], START], spans[changes[change, VERTEX], END]
        for row in range(start, end):
            next_us[lane.neighbor[row]] = STANDING
        for row in range(end - 1, start - 1, -1):
            ends[row], next_us[lane.neighbor[row]] = next_us[lane.neighbor[row]], lane.time_us[row]
            if lane.weight[row] == np.inf:
                ends[row] = LAST_DELETE if ends[row] == STANDING else OLD_DELETE


@kernel
def new_tails(
    records: Rows,
    spans: np.ndarray,
    ends: np.ndarray,
    changes: np.ndarray,
    edges: Rows,
    edge_spans: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """How the lane of standing edges follows changes to the lane of their records.

    For each changed vertex: how many of its edges stay, the records that follow them and their bounds, and how
    many of its records are of no more use except for the past.
    """
    room = 0
    for change in range(len(changes)):
        room += spans[changes[change, VERTEX], END] - spans[changes[change, VERTEX], START]
    staying, outdated = np.zeros(len(changes), np.int64), np.zeros(len(changes), np.int64)
    rows, bounds, count = np.empty(room, np.int64), np.zeros(len(changes) + 1, np.int64), 0
    for change in range(len(changes)):
        vertex = changes[change, VERTEX]
        edge, first_changed = edge_spans[vertex, START], spans[vertex, START] + changes[change, FIRST]
        for row in range(spans[vertex, START], spans[vertex, END]):
            if ends[row] != STANDING:
                outdated[change] += ends[row] != LAST_DELETE
            elif (
                count == bounds[change]
                and row < first_changed
                and edge < edge_spans[vertex, END]
                and edges.neighbor[edge] == records.neighbor[row]
                and edges.time_us[edge] == records.time_us[row]
            ):
                edge += 1
            else:
                rows[count] = row
                count += 1
        staying[change], bounds[change + 1] = edge - edge_spans[vertex, START], count
    return staying, rows[:count], bounds, outdated
