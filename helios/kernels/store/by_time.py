"""Draws a candidate uniformly, by its rank in time, or by its decayed time. None of these needs an index."""

import numpy as np

from helios.kernels.compiler import routine
from helios.kernels.memory import prefetch_address
from helios.kernels.priority import LN_2, ln
from helios.kernels.store.lanes import NO_LOWER_BOUND
from helios.kernels.store.walkers import (
    AS_OF,
    CHOICES,
    HERE_TYPE,
    HIGH,
    ROW,
    STANDING,
    WAY,
    Group,
    Law,
    random,
    row_from_newest,
    ways_at,
)
from helios.kernels.store.ways import TIMES, Ways, about, word_at

# The columns of `bands`, which are all floats: the running mass, and where the band is.
_MASS, _LEVEL, _NTH, _SKIPPED, _SIZE = range(5)
BAND_WORDS, BANDS_A_WAY = 5, 18
_OLDEST_LEVEL = 128


@routine
def _candidate(ways: Ways, group: Group, walker: int, number: int) -> tuple[int, int]:
    nth = 0
    while number >= group.stretches[walker, nth, STANDING]:
        number -= group.stretches[walker, nth, STANDING]
        nth += 1
    way = ways_at(ways, group.walkers[walker, HERE_TYPE])[0] + nth
    high, skipped = group.stretches[walker, nth, HIGH], group.stretches[walker, nth, STANDING] - 1 - number
    return way, row_from_newest(ways, way, high, skipped, group.walkers[walker, AS_OF])


@routine
def draw_uniformly(ways: Ways, group: Group, walker: int) -> None:
    walkers = group.walkers
    number = np.int64(random(walkers, walker, 1) * walkers[walker, CHOICES])
    walkers[walker, WAY], walkers[walker, ROW] = _candidate(ways, group, walker, number)


@routine
def draw_by_rank(ways: Ways, group: Group, walker: int) -> None:
    """The later of two uniform draws, so that several ways never have to be merged."""
    walkers, choices = group.walkers, group.walkers[walker, CHOICES]
    one = np.int64(random(walkers, walker, 1) * choices)
    other = np.int64(random(walkers, walker, 2) * (choices + 1))
    other = one if other == choices else other
    way, row = _candidate(ways, group, walker, max(one, other))
    if group.stretches[walker, 0, STANDING] < choices:
        rival_way, rival = _candidate(ways, group, walker, min(one, other))
        if word_at(ways, rival_way, TIMES, rival) > word_at(ways, way, TIMES, row):
            way, row = rival_way, rival
    walkers[walker, WAY], walkers[walker, ROW] = way, row


@routine
def _is_within_decay(chance: float, age: float) -> bool:
    """Whether chance ≤ 2^-age. Bounds on the power mostly spare the logarithm."""
    decay = age * LN_2
    third = 1 + decay * (1 + decay * (1 / 2 + decay * (1 / 6)))  # at most e^decay
    if chance * third > 1:
        return False
    return chance <= 1 - decay * (1 - decay * (1 / 2 - decay * (1 / 6))) or ln(chance) <= -decay


@routine
def prefetch_bands(ways: Ways, group: Group, walker: int) -> None:
    first, way_count = ways_at(ways, group.walkers[walker, HERE_TYPE])
    for nth in range(way_count):
        newest = about(ways, first + nth, TIMES) + 8 * (group.stretches[walker, nth, HIGH] - 1)
        for skipped in (0, 16, 64, 256):
            prefetch_address(newest - 8 * skipped * (skipped < group.stretches[walker, nth, STANDING]))


@routine
def draw_by_decay(ways: Ways, law: Law, group: Group, walker: int, bands: np.ndarray) -> int:
    """Weights fall with age, so a band's newest edge bounds its others. Gives the edges examined."""
    walkers, stretches, as_of_us = group.walkers, group.stretches, group.walkers[walker, AS_OF]
    first, way_count = ways_at(ways, walkers[walker, HERE_TYPE])
    newest_us, count, total = NO_LOWER_BOUND, 0, 0.0
    for nth in range(way_count):
        if stretches[walker, nth, STANDING]:
            row = row_from_newest(ways, first + nth, stretches[walker, nth, HIGH], 0, as_of_us)
            newest_us = max(newest_us, word_at(ways, first + nth, TIMES, row))
    for nth in range(way_count):
        skipped, standing = 0, stretches[walker, nth, STANDING]
        while skipped < standing:
            row = row_from_newest(ways, first + nth, stretches[walker, nth, HIGH], skipped, as_of_us)
            level = np.int64((newest_us - word_at(ways, first + nth, TIMES, row)) * law.half_lives_per_us)
            if level > _OLDEST_LEVEL:
                break
            size = min(max(1, 4 * skipped), standing) - skipped
            total += size * np.int64(1023 - level << 52).view(np.float64)
            bands[count, _MASS], bands[count, _LEVEL], bands[count, _NTH] = total, level, nth
            bands[count, _SKIPPED], bands[count, _SIZE] = skipped, size
            count, skipped = count + 1, skipped + size
    attempt = 0
    while True:
        target, band = random(walkers, walker, 3 * attempt + 1) * total, 0
        for earlier in range(count - 1):
            band += bands[earlier, _MASS] <= target
        nth = np.int64(bands[band, _NTH])
        skipped = np.int64(bands[band, _SKIPPED])
        skipped += np.int64(random(walkers, walker, 3 * attempt + 2) * bands[band, _SIZE])
        row = row_from_newest(ways, first + nth, stretches[walker, nth, HIGH], skipped, as_of_us)
        age = (newest_us - word_at(ways, first + nth, TIMES, row)) * law.half_lives_per_us
        attempt += 1
        if _is_within_decay(1 - random(walkers, walker, 3 * attempt), age - bands[band, _LEVEL]):
            walkers[walker, WAY], walkers[walker, ROW] = first + nth, row
            return count + attempt
