"""Reads the usual spellings of dates and times of day, a whole column at a time.

Arrow's `strptime` will not do: it reads 30 February as 2 March, and takes no fractions of a second.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from helios.errors import shown
from helios.files.cells.values import Ambiguous, mask, matches, only
from helios.files.options import DateOrder
from helios.files.rows import Notify

_DAY_US = 86_400_000_000
_MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august", "september"]
_MONTHS += ["october", "november", "december"]
_MONTH_NUMBERS = {form: at + 1 for at, name in enumerate(_MONTHS) for form in (name, name[:3])} | {"sept": 9}

# The patterns see lower-case text.
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_CLOCK = (
    r"(?P<hour>\d{1,2})(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?|\b)"
    r"[ \x{202f}\x{a0}]?(?P<half>[ap]\.?m\.?)?"
)
_ZONE = r" ?(?:z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?(?: utc)?)?"
_TIME = rf"(?:(?:t|:|_|,? +(?:at )?){_CLOCK}{_ZONE}|z| utc)?"
_DAY, _NAME = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<name>[a-z]{3,9})\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_COMPACT = (
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)"
    rf"(?:t?(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)?(?:\.(?P<fraction>\d+))?{_ZONE})?"
)
_SPELLINGS = [
    rf"(?P<year>\d{{4}})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_TIME}",
    rf"{_WEEKDAY}(?P<first>\d\d?)(?P<between>[-/.]) ?(?P<next>\d\d?)[-/.] ?{_YEAR}{_TIME}",
    rf"{_WEEKDAY}{_DAY}[-/ ]?{_NAME}[-/, ]*{_YEAR}{_TIME}",
    rf"{_WEEKDAY}{_NAME}[- ]+{_DAY}[-, ]+(?P<year>\d{{4}}){_TIME}",
    rf"{_WEEKDAY}{_NAME} +{_DAY} {_CLOCK}{_ZONE} (?P<year>\d{{4}})",
    _COMPACT,
]


class DateReader:
    """Remembers for one file whether day or month comes first."""

    def __init__(self, order: DateOrder | None, notify: Notify) -> None:
        self.order, self._notify = order, notify

    def read(self, text: pa.Array, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Microseconds for those of `rows` that are dates, and the mask of them."""
        if (times := _iso(only(text, rows, None))) is not None:
            return times, rows
        times, good = np.zeros(len(text), np.int64), np.zeros(len(text), bool)
        left = np.flatnonzero(rows)
        for spelling in _SPELLINGS:
            if not len(left):
                break
            lowered = pc.ascii_lower(text.take(left))
            fits = matches(lowered, f"^{spelling}$")
            found, left = left[fits], left[~fits]
            if len(found):
                groups = pc.extract_regex(lowered.filter(fits), f"^{spelling}$")
                parts = {group.name: groups.field(group.name) for group in groups.type}
                times[found], good[found] = self._moments(parts, text, found)
        return times, good

    def _moments(
        self, parts: dict[str, pa.Array], text: pa.Array, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        year = _number(parts["year"])
        short = pc.binary_length(parts["year"]).to_numpy() == 2
        if "first" in parts:
            year, month, day = self._ordered(parts, year, short, text, rows)
        elif "name" in parts:
            index = pc.index_in(parts["name"], pa.array(list(_MONTH_NUMBERS)))
            month = pa.array(list(_MONTH_NUMBERS.values())).take(index).fill_null(0).to_numpy()
            day = _number(parts["day"])
        else:
            month, day = _number(parts["month"]), _number(parts["day"])
        if short.any():
            year = np.where(short, year + np.where(year < 69, 2000, 1900), year)
            self._notify("took two-digit years to be between 1969 and 2068")
        months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
        days = months.astype("M8[D]") + (day - 1)
        clock_us, good = _clock(parts)
        good &= (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
        return days.astype(np.int64) * _DAY_US + clock_us, good

    def _ordered(
        self,
        parts: dict[str, pa.Array],
        last: np.ndarray,
        short: np.ndarray,
        text: pa.Array,
        rows: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        first, second = _number(parts["first"]), _number(parts["next"])
        if self.order is None:
            day_first = (first > 12) & (first <= 31) & (second <= 12)
            month_first = (second > 12) & (second <= 31) & (first <= 12)
            if not month_first.any():
                day_first |= mask(pc.equal(parts["between"], "."))  # nobody writes the month first with dots
            if day_first.any() != month_first.any():
                self.order = "dmy" if day_first.any() else "mdy"
                example = shown(text[int(rows[(day_first | month_first).argmax()])].as_py())
                word = "day" if day_first.any() else "month"
                self._notify(
                    f"read dates with the {word} first, as in {example}; --date-order says otherwise"
                )
            elif (unclear := (first != second) & (np.minimum(first, second) <= 12)).any():
                row = int(rows[unclear.argmax()])
                raise Ambiguous(
                    row,
                    f"{shown(text[row].as_py())} may have the day or the month first; "
                    "pass --date-order dmy or --date-order mdy",
                )
        if self.order == "ymd":
            return first, np.where(short, second, 0), last
        return (last, second, first) if self.order == "dmy" else (last, first, second)


def _iso(text: pa.Array) -> np.ndarray | None:
    """Arrow's own parser, several times faster than the patterns, for a column that is all ISO 8601."""
    for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
        try:
            pc.cast(text[:16], kind)  # a cast that fails is slow, so try a few cells first
            return pc.cast(text, kind).view(pa.int64()).fill_null(0).to_numpy()
        except pa.ArrowInvalid:
            continue
    return None


def _number(digits: pa.Array) -> np.ndarray:
    return pc.cast(pc.ascii_lpad(digits, 1, "0"), pa.int64()).to_numpy()


def _clock(parts: dict[str, pa.Array]) -> tuple[np.ndarray, np.ndarray]:
    """Microseconds since midnight UTC, and which of them are real times of day."""
    hour, minute, second, zone_hour, zone_minute = (
        _number(parts[name]) for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    good = (hour < 24) & (minute < 60) & (second < 60) & (zone_hour < 24) & (zone_minute < 60)
    if "half" in parts:
        halved = mask(pc.not_equal(parts["half"], ""))
        good &= ~halved | (hour <= 12)
        hour = np.where(halved, hour % 12 + 12 * mask(pc.starts_with(parts["half"], "p")), hour)
    zone = (zone_hour * 60 + zone_minute) * np.where(mask(pc.equal(parts["sign"], "-")), -1, 1)
    fraction = _number(pc.utf8_slice_codeunits(pc.ascii_rpad(parts["fraction"], 6, "0"), 0, 6))
    return ((hour * 60 + minute - zone) * 60 + second) * 1_000_000 + fraction, good
