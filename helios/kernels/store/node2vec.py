"""node2vec's p and q, as a rejection test on proposed edges."""

import numpy as np

from helios.kernels.compiler import routine, subroutine
from helios.kernels.store.indexes import OFFSET_MASK
from helios.kernels.store.lanes import NO_UPPER_BOUND
from helios.kernels.store.searches import found, run_searches, set_search
from helios.kernels.store.walkers import (
    AS_OF,
    CHOICES,
    CLOCK,
    LAST,
    LAST_TYPE,
    NEXT,
    NEXT_TYPE,
    STEP,
    Group,
    Law,
    random,
    ways_at,
)
from helios.kernels.store.ways import (
    LINKS,
    NEIGHBOR_TYPE,
    TIMES,
    TTL_US,
    Ways,
    about,
    expired_up_to,
    span_of,
    stands,
    word_at,
)

REJECTED, ACCEPTED, DEPENDS_ON_LINK = range(3)


@routine
def verdict_on(law: Law, walkers: np.ndarray, walker: int) -> int:
    if (law.back == 1 and law.away == 1) or not walkers[walker, STEP] or walkers[walker, CHOICES] <= 1:
        return ACCEPTED
    height = random(walkers, walker, 0) * max(1.0, law.back, law.away)
    if (
        walkers[walker, NEXT] == walkers[walker, LAST]
        and walkers[walker, NEXT_TYPE] == walkers[walker, LAST_TYPE]
    ):
        return ACCEPTED if height < law.back else REJECTED
    below_both, below_one = height < min(1.0, law.away), height < max(1.0, law.away)
    return DEPENDS_ON_LINK * below_one - below_both


@routine
def _has_live_link(ways: Ways, way: int, walkers: np.ndarray, walker: int, low: int) -> bool:
    """From the first link to the proposed vertex on. Links to one vertex are in time order."""
    (start, end), vertex, as_of_us = (
        span_of(ways, way, walkers[walker, LAST]),
        walkers[walker, NEXT],
        walkers[walker, AS_OF],
    )
    if about(ways, way, TTL_US):
        high, after_us = end, expired_up_to(ways, way, walkers[walker, CLOCK])
        while low < high:
            middle = (low + high) >> 1
            link = word_at(ways, way, LINKS, middle)
            expired = (
                link >> 32 == vertex and word_at(ways, way, TIMES, start + (link & OFFSET_MASK)) <= after_us
            )
            low, high = (middle + 1, high) if expired else (low, middle)
    while low < end and word_at(ways, way, LINKS, low) >> 32 == vertex:
        row = start + (word_at(ways, way, LINKS, low) & OFFSET_MASK)
        if as_of_us != NO_UPPER_BOUND and word_at(ways, way, TIMES, row) > as_of_us:
            return False
        if stands(ways, way, row, as_of_us):
            return True
        low += 1
    return False


@subroutine
def decide_by_links(ways: Ways, law: Law, group: Group, doubtful: np.ndarray, verdicts: np.ndarray) -> int:
    """Settles verdicts by whether LAST has an edge to NEXT. Gives the edges examined."""
    walkers, count = group.walkers, 0
    for walker in doubtful:
        first, way_count = ways_at(ways, walkers[walker, LAST_TYPE])
        for way in range(first, first + way_count):
            if about(ways, way, NEIGHBOR_TYPE) == walkers[walker, NEXT_TYPE]:
                low, high = span_of(ways, way, walkers[walker, LAST])
                set_search(
                    group.searches,
                    count,
                    about(ways, way, LINKS),
                    low,
                    high,
                    (walkers[walker, NEXT] << 32) - 1,
                )
                count += 1
    examined, count = run_searches(group.searches, count), 0
    for walker in doubtful:
        (first, way_count), linked = ways_at(ways, walkers[walker, LAST_TYPE]), False
        for way in range(first, first + way_count):
            if about(ways, way, NEIGHBOR_TYPE) == walkers[walker, NEXT_TYPE]:
                linked |= _has_live_link(ways, way, walkers, walker, found(group.searches, count))
                count += 1
        verdicts[walker] = linked == (law.away < 1)
    return examined
