"""Durations as people write them: `90s`, `15m`, `1.5h`, `30d`."""

import re
from fractions import Fraction
from functools import lru_cache

from helios.errors import InvalidInput, shown

_UNIT_US = {"d": 86_400_000_000, "h": 3_600_000_000, "m": 60_000_000, "s": 1_000_000}
_PATTERN = re.compile(r"([0-9]{1,12}(?:\.[0-9]{1,6})?) ?([smhd])")
_LONGEST_US = 36_500 * _UNIT_US["d"]


def parse_duration(text: object) -> int:
    """Microseconds, from a millisecond to a hundred years."""
    match = _PATTERN.fullmatch(text.strip()) if isinstance(text, str) else None
    if not match:
        raise InvalidInput(f"{shown(text)} is not a duration; write a number and s, m, h or d, such as '30d'")
    microseconds = round(Fraction(match[1]) * _UNIT_US[match[2]])
    if not 1_000 <= microseconds <= _LONGEST_US:
        raise InvalidInput(f"the duration {shown(text)} is not between 0.001s and 36500d")
    return microseconds


@lru_cache(64)
def duration_text(microseconds: int) -> str:
    for unit, size in _UNIT_US.items():
        if microseconds % size == 0:
            return f"{microseconds // size}{unit}"
    return f"{microseconds // 10**6}.{microseconds % 10**6:06d}".rstrip("0") + "s"
