"""The state of a group of walkers, which take each part of a step together, and the edges that each may take."""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from helios.kernels.compiler import allocating_routine, routine, subroutine
from helios.kernels.hashing import absorb
from helios.kernels.store.lanes import NO_LOWER_BOUND, NO_UPPER_BOUND
from helios.kernels.store.searches import SEARCH_WORDS, found, run_searches, set_search
from helios.kernels.store.ways import (
    END_WAY,
    ENDS,
    FIRST_WAY,
    TIMES,
    Ways,
    about,
    count_standing,
    expired_up_to,
    span_of,
    word_at,
)

UNIFORM, BY_WEIGHT, LINEAR, TIME_DECAY = range(4)
ANY_TIME, FORWARD, BACKWARD = range(3)

# The columns of a walker. It came from LAST to HERE by an edge of TIME, and NEXT is proposed. Between shards
# these three are keys, and otherwise numbers. CHOICES counts its candidates, and is 0 if none can be taken.
(
    HASH,
    STEP,
    TRIAL,
    AS_OF,
    CLOCK,
    TIME,
    HERE_TYPE,
    HERE,
    LAST_TYPE,
    LAST,
    NEXT_TYPE,
    NEXT,
    NEXT_TIME,
    CHOICES,
    WAY,
    ROW,
) = range(16)
WALKER_WORDS = 16

# The columns of a stretch: the rows of one way that a walker may take, and how many of them stand.
LOW, HIGH, STANDING = range(3)


class Law(NamedTuple):
    length: int
    direction: int
    bias: int
    half_lives_per_us: float
    back: float
    """1 / p."""
    away: float
    """1 / q."""


class Group(NamedTuple):
    walkers: np.ndarray
    stretches: np.ndarray
    """By walker, and by way among those of its vertex's type."""
    searches: np.ndarray


@allocating_routine
def group_of(ways: Ways, walkers: np.ndarray) -> Group:
    most = 1
    for kind in range(len(ways.types)):
        most = max(most, ways.types[kind, END_WAY] - ways.types[kind, FIRST_WAY])
    stretches = np.empty((len(walkers), most, 3), np.int64)
    return Group(walkers, stretches, np.empty((2 * most * len(walkers), SEARCH_WORDS), np.int64))


@routine
def random(walkers: np.ndarray, walker: int, part: int) -> float:
    counter = walkers[walker, STEP] << 48 | walkers[walker, TRIAL] << 16 | part
    return (absorb(walkers[walker, HASH], counter) >> 12 & 0xFFFFFFFFFFFFF) * 2.0**-52


@routine
def ways_at(ways: Ways, kind: int) -> tuple[int, int]:
    """The first way of a vertex type, and how many it has."""
    first = ways.types[uint64(kind), FIRST_WAY]
    return first, ways.types[uint64(kind), END_WAY] - first


@routine
def _allowed_times(ways: Ways, law: Law, walkers: np.ndarray, walker: int, way: int) -> tuple[int, int]:
    """The edges with after < time ≤ until may follow."""
    after_us, until_us = expired_up_to(ways, way, walkers[walker, CLOCK]), walkers[walker, AS_OF]
    if law.direction == FORWARD:
        return max(after_us, walkers[walker, TIME]), until_us
    if law.direction == BACKWARD:
        return after_us, min(until_us, walkers[walker, TIME] - 1)
    return after_us, until_us


@subroutine
def find_candidates(ways: Ways, law: Law, group: Group, arrived: np.ndarray) -> int:
    """Sets the stretches and CHOICES of these walkers. Gives the number of edges examined."""
    walkers, stretches, searches, count = group.walkers, group.stretches, group.searches, 0
    for walker in arrived:
        first, way_count = ways_at(ways, walkers[walker, HERE_TYPE])
        for nth in range(way_count):
            low, high = span_of(ways, first + nth, walkers[walker, HERE])
            stretches[walker, nth, LOW], stretches[walker, nth, HIGH] = low, high
            after_us, until_us = _allowed_times(ways, law, walkers, walker, first + nth)
            if after_us != NO_LOWER_BOUND:
                set_search(searches, count, about(ways, first + nth, TIMES), low, high, after_us)
                count += 1
            if until_us != NO_UPPER_BOUND:
                set_search(searches, count, about(ways, first + nth, TIMES), low, high, until_us)
                count += 1
    examined, count = run_searches(searches, count), 0
    for walker in arrived:
        first, way_count = ways_at(ways, walkers[walker, HERE_TYPE])
        choices = 0
        for nth in range(way_count):
            low, high = stretches[walker, nth, LOW], stretches[walker, nth, HIGH]
            after_us, until_us = _allowed_times(ways, law, walkers, walker, first + nth)
            if after_us != NO_LOWER_BOUND:
                low, count = found(searches, count), count + 1
            if until_us != NO_UPPER_BOUND:
                high, count = max(low, found(searches, count)), count + 1
            standing = count_standing(ways, first + nth, low, high, walkers[walker, AS_OF])
            stretches[walker, nth, LOW], stretches[walker, nth, HIGH] = low, high
            stretches[walker, nth, STANDING] = standing
            choices += standing
            examined += high - low if about(ways, first + nth, ENDS) else 0
        walkers[walker, CHOICES] = choices
    return examined


@routine
def row_from_newest(ways: Ways, way: int, high: int, skipped: int, as_of_us: int) -> int:
    """The standing row below `high` that has so many standing rows after it."""
    if not about(ways, way, ENDS):
        return high - 1 - skipped
    while skipped >= 0:
        high -= 1
        skipped -= word_at(ways, way, ENDS, high) > as_of_us
    return high
