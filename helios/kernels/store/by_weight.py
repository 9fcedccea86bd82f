"""Draws a candidate in proportion to its weight, as exact arithmetic would.

Rounded sums depend on the order of arrival and on edges that have since expired. So they only find the
candidate quickly. If the draw falls within their error of a boundary, whole numbers decide.
"""

import numpy as np

from helios.kernels.compiler import routine, subroutine
from helios.kernels.memory import prefetch_address
from helios.kernels.store.searches import found, run_searches, set_search
from helios.kernels.store.walkers import (
    AS_OF,
    CHOICES,
    HERE,
    HERE_TYPE,
    HIGH,
    LOW,
    ROW,
    WAY,
    Group,
    random,
    ways_at,
)
from helios.kernels.store.ways import ENDS, SUMS, Ways, about, span_of, stands, sum_at, weight_at

# A float32 is a whole number of 2^-149, below 2^277. These digits hold 2^52 times the sum of 2^35 of those.
_DIGIT_BITS, DIGITS = 26, 15
_DIGIT_MASK = (1 << _DIGIT_BITS) - 1

# The columns of `aims`: the sum before a walker's stretch, the sum that it looks for, and their possible error.
_BEFORE, _TARGET, _ERROR = range(3)


@routine
def _add(digits: np.ndarray, weight: float, sign: int) -> None:
    bits = np.int64(np.float32(weight).view(np.int32))
    shift = (bits >> 23) - (bits >> 23 > 0)
    whole = (bits - (shift << 23)) << shift % _DIGIT_BITS
    digits[shift // _DIGIT_BITS] += sign * (whole & _DIGIT_MASK)
    digits[shift // _DIGIT_BITS + 1] += sign * (whole >> _DIGIT_BITS)


@routine
def _carry(digits: np.ndarray) -> None:
    """Afterwards only the last digit can be negative."""
    for place in range(DIGITS - 1):
        digits[place + 1] += digits[place] >> _DIGIT_BITS
        digits[place] &= _DIGIT_MASK


@routine
def _scale(digits: np.ndarray, fraction: float) -> None:
    """Multiplies by a whole number of 2^-52, and rounds down."""
    whole = np.int64(fraction * 2.0**52)
    _carry(digits)
    for place in range(DIGITS - 1, -1, -1):
        digits[place] = digits[place] * (whole & _DIGIT_MASK)
        digits[place] += digits[place - 1] * (whole >> _DIGIT_BITS) if place else 0
    _carry(digits)
    for place in range(DIGITS):
        digits[place] = digits[place + 2] if place + 2 < DIGITS else 0


@subroutine
def _draw_exactly(ways: Ways, group: Group, walker: int, digits: np.ndarray) -> int:
    """Adds all weights up, and then takes them off the drawn share until it is spent. Gives the edges examined."""
    walkers, examined = group.walkers, 0
    first, way_count = ways_at(ways, walkers[walker, HERE_TYPE])
    for place in range(DIGITS):
        digits[place] = 0
    for sign in (1, -1):
        for nth in range(way_count):
            for row in range(group.stretches[walker, nth, LOW], group.stretches[walker, nth, HIGH]):
                examined += 1
                weight = weight_at(ways, first + nth, row)
                if weight <= 0 or not stands(ways, first + nth, row, walkers[walker, AS_OF]):
                    continue
                _add(digits, weight, sign)
                if sign < 0:
                    _carry(digits)
                    if digits[DIGITS - 1] < 0:
                        walkers[walker, WAY], walkers[walker, ROW] = first + nth, row
                        return examined
        _scale(digits, random(walkers, walker, 1))
    walkers[walker, CHOICES] = 0
    return examined


@routine
def _sums_around(ways: Ways, group: Group, walker: int, first: int, nth: int) -> tuple[float, float]:
    low, high = group.stretches[walker, nth, LOW], group.stretches[walker, nth, HIGH]
    if low == high:
        return 0.0, 0.0
    is_first = low == span_of(ways, first + nth, group.walkers[walker, HERE])[0]
    return 0.0 if is_first else sum_at(ways, first + nth, low - 1), sum_at(ways, first + nth, high - 1)


@routine
def _aim(ways: Ways, group: Group, walker: int, aims: np.ndarray, search: int) -> None:
    """Chooses the way, and sets the search in it. WAY is -1 if the sums are of no help."""
    walkers = group.walkers
    first, way_count = ways_at(ways, walkers[walker, HERE_TYPE])
    total = magnitude = 0.0
    walkers[walker, WAY] = -1
    set_search(group.searches, search, 0, 0, 0, 0)
    for nth in range(way_count):
        if about(ways, first + nth, ENDS):
            return
        before, after = _sums_around(ways, group, walker, first, nth)
        total, magnitude = total + (after - before), magnitude + after
    if not magnitude:
        walkers[walker, CHOICES] = 0
    left = random(walkers, walker, 1) * total
    for nth in range(way_count):
        before, after = _sums_around(ways, group, walker, first, nth)
        if left < after - before:
            walkers[walker, WAY] = first + nth
            aims[search, _BEFORE], aims[search, _TARGET] = before, before + left
            aims[search, _ERROR] = magnitude * (2 * way_count + 8) * 2.0**-52
            low, high = group.stretches[walker, nth, LOW], group.stretches[walker, nth, HIGH]
            target = np.float64(before + left).view(np.int64)
            set_search(group.searches, search, about(ways, first + nth, SUMS), low, high - 1, target)
            return
        left -= after - before


@subroutine
def draw_by_weight(ways: Ways, group: Group, active: np.ndarray, aims: np.ndarray, digits: np.ndarray) -> int:
    """Sets the walkers' WAY and ROW, or clears CHOICES if no weight is positive. Gives the edges examined."""
    walkers = group.walkers
    for walker in active:
        first, way_count = ways_at(ways, walkers[walker, HERE_TYPE])
        for nth in range(way_count):
            prefetch_address(about(ways, first + nth, SUMS) + 8 * group.stretches[walker, nth, LOW] - 8)
            prefetch_address(about(ways, first + nth, SUMS) + 8 * group.stretches[walker, nth, HIGH] - 8)
    for search in range(len(active)):
        _aim(ways, group, active[search], aims, search)
    examined = run_searches(group.searches, len(active))
    for search in range(len(active)):
        walker = active[search]
        way, row, target, error = (
            walkers[walker, WAY],
            found(group.searches, search),
            aims[search, _TARGET],
            aims[search, _ERROR],
        )
        if way >= 0:
            low = group.stretches[walker, way - ways_at(ways, walkers[walker, HERE_TYPE])[0], LOW]
            before = sum_at(ways, way, row - 1) if row > low else aims[search, _BEFORE]
            if target - before > error and sum_at(ways, way, row) - target > error:
                walkers[walker, ROW] = row
                continue
        if walkers[walker, CHOICES]:
            examined += _draw_exactly(ways, group, walker, digits)
    return examined
