"""The first k edges of any stretch of a span, in the order that `helios.kernels.priority` defines.

The index has, for each row, its draw in the high half, and in the low half the distance back to the nearest
row that comes before it, or 0. A scan from the newest row skips by that distance whenever a row is not good
enough. Where lead and draw tie, the later row comes first, since a span is in the order of the tie-breakers.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64

from helios.kernels.compiler import kernel, routine, subroutine
from helios.kernels.memory import copy_words, prefetch_word, prefetch_words
from helios.kernels.priority import (
    DRAW_WEIGHT,
    EDGE_WEIGHT,
    ID,
    NEIGHBOR,
    RANDOM,
    TIME,
    Ranking,
    can_be_drawn,
    draw_bits,
    lead_at,
    set_draw,
    sortable,
)
from helios.kernels.store.lanes import END, FIRST, START, VERTEX, Rows

_LOW_HALF = 0xFFFFFFFF
_NEVER_DRAWN = -(2**31)
_LEAST = -(2**63)
_SHIFTED_ROWS = 48  # a row that passes more of the best than this is placed by a search

SIFTED_ROWS = 1024
"""Up to this many uniform draws, reading them all is quicker than skipping."""


class Stretches(NamedTuple):
    """For each center, the rows from low up to high."""

    lows: np.ndarray
    highs: np.ndarray
    as_of_us: np.ndarray
    barred: np.ndarray
    """A neighbor whose rows do not count, or -1."""


class Columns(NamedTuple):
    """The indexes of a lane that a hop reads."""

    ranks: np.ndarray
    ends: np.ndarray
    """Empty unless the rows are records of state edges."""
    gaps: np.ndarray
    """Empty unless the hop has conditions. For each row, how many in a run that ends with it fail them."""


@routine
def _priority(ranking: Ranking, lane: Rows, ranks: np.ndarray, row: int) -> tuple[int, int]:
    draw = draw_bits(ranks[row])
    return lead_at(ranking, lane.time_us, row, draw), draw


@routine
def _beats(lead: int, draw: int, other_lead: int, other_draw: int) -> bool:
    return lead > other_lead or (lead == other_lead and draw > other_draw)


@kernel
def fill_ranks(
    ranks: np.ndarray,
    lane: Rows,
    spans: np.ndarray,
    changes: np.ndarray,
    ranking: Ranking,
    center_keys: np.ndarray,
    neighbor_keys: np.ndarray,
) -> None:
    entry = np.empty(ranking.stride, np.int64)
    for change in range(len(changes)):
        vertex = changes[change, VERTEX]
        start = spans[vertex, START]
        for row in range(start + changes[change, FIRST], spans[vertex, END]):
            if row + 8 < len(ranks):
                prefetch_word(neighbor_keys, lane.neighbor[row + 8])
            entry[NEIGHBOR], entry[TIME] = neighbor_keys[lane.neighbor[row]], lane.time_us[row]
            entry[DRAW_WEIGHT] = np.float32(lane.weight[row]).view(np.uint32)
            for word in range(ranking.stride - ID):
                entry[ID + word] = lane.extra[row, word]
            set_draw(ranking, center_keys[vertex], entry, 0)
            ranks[row] = (
                draw_bits(entry[DRAW_WEIGHT]) if can_be_drawn(ranking, entry, 0) else _NEVER_DRAWN
            ) << 32
            lead, draw = _priority(ranking, lane, ranks, row)
            earlier = row - 1
            while earlier >= start:
                if _beats(*_priority(ranking, lane, ranks, earlier), lead, draw):
                    ranks[row] |= row - earlier
                    break
                earlier -= ranks[earlier] & _LOW_HALF or earlier + 1


@subroutine
def _open_gap(best: np.ndarray, last: int, lead: int, draw: int) -> int:
    """Moves down the rows before `last` that this one beats. Gives its place."""
    low, high = 0, last
    while low < high:
        middle = (low + high) >> 1
        low, high = (
            (low, middle) if _beats(lead, draw, best[middle, 1], best[middle, 2]) else (middle + 1, high)
        )
    copy_words(best, 3 * (low + 1), best, 3 * low, 3 * (last - low))
    return low


@routine
def _scan(
    ranking: Ranking, lane: Rows, columns: Columns, stretches: Stretches, stretch: int, best: np.ndarray
) -> int:
    """Fills the rows of `best` with a row, its lead and its draw, best first. Gives their number."""
    ranks, ends, gaps = columns
    low, as_of_us, barred = stretches.lows[stretch], stretches.as_of_us[stretch], stretches.barred[stretch]
    count, row, least_lead, least_draw = 0, stretches.highs[stretch] - 1, _LEAST, 0
    if ranking.strategy == EDGE_WEIGHT:
        least_lead = _NEVER_DRAWN
    while row >= low:
        lead, draw = _priority(ranking, lane, ranks, row)
        if not _beats(lead, draw, least_lead, least_draw):
            row -= ranks[row] & _LOW_HALF or row + 1
            continue
        if len(gaps) and gaps[row]:
            row -= gaps[row]
            continue
        if (not len(ends) or ends[row] > as_of_us) and (barred < 0 or lane.neighbor[row] != barred):
            count = min(count + 1, len(best))
            at, far = count - 1, count - 1 - _SHIFTED_ROWS
            if far >= 0 and _beats(lead, draw, best[far, 1], best[far, 2]):
                at = _open_gap(best, at, lead, draw)
            while at and _beats(lead, draw, best[at - 1, 1], best[at - 1, 2]):
                best[at, 0], best[at, 1], best[at, 2] = best[at - 1, 0], best[at - 1, 1], best[at - 1, 2]
                at -= 1
            best[at, 0], best[at, 1], best[at, 2] = row, lead, draw
            if count == len(best):
                least_lead, least_draw = best[count - 1, 1], best[count - 1, 2]
        row -= 1
    return count


@routine
def _sift(ranks: np.ndarray, low: int, high: int, best: np.ndarray, passed: np.ndarray) -> int:
    """As `_scan`, for uniform draws: it knows the bar that a few more than enough will pass. -1 if that fails."""
    wanted = len(best) + 2 * math.sqrt(len(best)) + 2
    bar = sortable(np.int64(np.float32(-wanted / (high - low)).view(np.int32))) << 32
    count, row = 0, high - 1
    # Unsigned indexes spare Numba's check for negative ones.
    if high - low <= SIFTED_ROWS:
        for row in range(low, high):
            rank = ranks[uint64(row)]
            passed[uint64(count)] = rank & ~_LOW_HALF | row - low
            count += rank >= bar
    else:
        while row >= low and count < len(passed):
            rank = ranks[uint64(row)]
            passed[uint64(count)] = rank & ~_LOW_HALF | row - low
            count += rank >= bar
            row -= 1 if rank >= bar else rank & _LOW_HALF or row + 1
        if row >= low:
            return -1
    if count < min(len(best), high - low):
        return -1
    for one in range(count):
        place, rank = 0, passed[uint64(one)]
        for other in range(count):
            place += passed[uint64(other)] > rank
        if place < len(best):
            best[place, 0] = low + (rank & _LOW_HALF)
    return min(count, len(best))


@kernel
def best_rows(
    ranking: Ranking, lane: Rows, columns: Columns, stretches: Stretches, fanout: int
) -> tuple[np.ndarray, np.ndarray]:
    """The best rows of each stretch that count at its time, best first, and the stretch of each."""
    ranks, lows, highs, room = columns.ranks, stretches.lows, stretches.highs, 0
    may_sift = ranking.strategy == RANDOM and not len(columns.ends) and not len(columns.gaps)
    for stretch in range(len(lows)):
        room += min(fanout, highs[stretch] - lows[stretch])
    rows, owners, count = np.empty(room, np.int64), np.empty(room, np.int64), 0
    best, passed = np.empty((fanout, 3), np.int64), np.empty(SIFTED_ROWS, np.int64)
    for stretch in range(len(lows)):
        if stretch + 2 < len(lows):
            nearest = max(lows[stretch + 2], highs[stretch + 2] - 128)
            prefetch_words(ranks, nearest, highs[stretch + 2] - nearest)
        low, high, found = lows[stretch], highs[stretch], -1
        if may_sift and low < high and stretches.barred[stretch] < 0:
            found = _sift(ranks, low, high, best, passed)
        if found < 0:
            found = _scan(ranking, lane, columns, stretches, stretch, best)
        for place in range(found):
            rows[count + place], owners[count + place] = best[place, 0], stretch
        count += found
    return rows[:count], owners[:count]
