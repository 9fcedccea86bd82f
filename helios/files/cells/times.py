"""Reads a file's time column: numbers in a unit, date texts, or Arrow's own times."""

import math
import re
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from helios.errors import BadValue, shown
from helios.files.cells.dates import DateReader
from helios.files.cells.values import (
    MISSING_WORDS,
    Ambiguous,
    Cells,
    Fault,
    as_text,
    is_text,
    mask,
    matches,
    only,
    plain_integers,
    with_points,
)
from helios.files.rows import Notify
from helios.files.settings import Settings
from helios.files.text import joined
from helios.schema.model import TimeUnit
from helios.updates.times import EARLIEST_US, LATEST_US, UNIT_NS, time_column, time_text

_PLACES = {"s": 6, "ms": 3, "us": 0, "ns": -3}
_FAR_US = 2**62
_MID_1979_US = 3 * 10**14
_SHEET_DAY_1970, _SHEET_DAY_2000 = 25_569, 36_526
_NUMBER = r"^[-+]?[0-9]{1,30}(?:\.[0-9]{0,30})?(?:[eE][-+]?[0-9]{1,2})?$"
_COMPACT_DATE = r"^(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:(?:[01]\d|2[0-3])[0-5]\d[0-5]\d)?$"
_ROUNDED = r"^[0-9](?:\.[0-9]{1,5})?E\+[0-9]{2}$"


def with_unit_flag(reason: str) -> str:
    """Turns the hint about a wrong unit into the flag that fixes it."""
    unit = re.search(r"this looks like (\w+)$", reason)
    return f"{reason}; pass --time-unit {unit[1]}" if unit else reason


class TimeReader:
    def __init__(
        self, unit: TimeUnit, now_us: int, max_future_us: int, settings: Settings, notify: Notify
    ) -> None:
        self._unit, self._settings = unit, settings
        self._latest_us, self._max_future_us = min(now_us + max_future_us, LATEST_US), max_future_us
        self.dates = DateReader(settings.date_order, notify)
        self._largest_number_us: int | None = None

    def read(self, cells: pa.Array, mark: str | None) -> Cells:
        count = len(cells)
        missing, numeric, faults = mask(cells.is_null()), np.zeros(count, bool), []
        text = cells
        if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
            # Arrow's cast would round nanoseconds before 1970 up.
            times = np.where(missing, 0, cells.to_numpy(zero_copy_only=False).astype("M8[us]").view(np.int64))
        elif pa.types.is_floating(cells.type):
            values = pc.cast(cells, pa.float64()).fill_null(0).to_numpy()
            numeric = np.isfinite(values) & ~missing
            times = self._scaled(np.where(numeric, values, 0))
            faults.append(Fault(~numeric & ~missing, lambda row: f"{values[row]} is not a time"))
        else:
            text = as_text(cells)
            times, missing, numeric, faults = self._from_text(text, mark if is_text(cells) else ".")
        outside = (times > self._latest_us) | (times < EARLIEST_US)

        numbers = with_points(as_text(text), mark if is_text(cells) else ".") if outside.any() else text

        def why_outside(row: int) -> str:
            if numeric[row]:
                return self._refusal([Decimal(format(Decimal(numbers[row].as_py()), "f"))])
            return self._refusal(np.array([times[row]], "M8[us]"))

        if (counted := numeric & ~outside).any():
            self._check_not_days(times, counted)
            self._largest_number_us = max(self._largest_number_us or 0, int(np.abs(times[counted]).max()))
        return Cells(np.where(outside, 0, times), missing, [*faults, Fault(outside, why_outside)])

    def _check_not_days(self, times: np.ndarray, numeric: np.ndarray) -> None:
        """A spreadsheet writes a date that has lost its format as days since 1899: 46082.5."""
        if self._settings.time_unit or self._largest_number_us is not None or self._unit != "s":
            return
        numbers = times[numeric] / 1e6
        if numbers.min() >= _SHEET_DAY_2000 and numbers.max() <= _SHEET_DAY_1970 + self._latest_us / 86_400e6:
            raise Ambiguous(
                int(numeric.argmax()),
                f"{numbers[0]:.10g} looks like a spreadsheet's day number; format the column as a date and "
                "save it again, or pass --time-unit s if these are seconds",
            )

    def _refusal(self, one: list[Decimal] | np.ndarray) -> str:
        try:
            time_column(
                one, 1, self._unit, None, latest_us=self._latest_us, max_future_us=self._max_future_us
            )
        except BadValue as error:
            return with_unit_flag(error.reason)
        return f"{one[0]} is too far from now"

    def _from_text(
        self, text: pa.Array, mark: str | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Fault]]:
        none = np.zeros(len(text), bool)
        compact = self._are_compact_dates(text)
        if not compact and (whole := plain_integers(text)) is not None:
            return self._scaled(whole), none, ~none, []
        text = pc.utf8_trim_whitespace(text)
        missing = mask(pc.less(pc.binary_length(text), 5))
        if missing.any():
            missing = mask(pc.is_in(pc.ascii_lower(text), pa.array([*MISSING_WORDS, "nat"])))
        times, numeric, rounded = np.zeros(len(text), np.int64), none, none
        if not compact and not mask(pc.match_substring(text, ":")).all():
            plain = mark != "," and not joined(text).translate(None, b"0123456789-.")
            numbers = text if plain else with_points(text, mark)
            numeric = matches(numbers, _NUMBER)
            rounded = none if plain else matches(numbers, _ROUNDED)
            times = self._from_decimals(only(numbers, numeric)) if numeric.any() else times
        dated = none
        if (others := ~numeric & ~missing).any():
            moments, dated = self.dates.read(text, others)
            times = np.where(dated, moments, times)
        lost = "is a time that a spreadsheet has rounded; export the file again with this column as text"
        faults = [
            Fault(rounded, lambda row: f"{shown(text[row].as_py())} {lost}"),
            Fault(others & ~dated, lambda row: self._not_a_time(text[row].as_py())),
        ]
        return times, missing, numeric, faults

    def _are_compact_dates(self, text: pa.Array) -> bool:
        """20260301 is a date, and also a number of seconds in August 1970."""
        if self._settings.time_unit or self._largest_number_us is not None:
            return False
        found = matches(text[:1000], _COMPACT_DATE)
        if 2 * found.sum() <= mask(pc.not_equal(text[:1000], "")).sum():
            return False
        if self._settings.date_order != "ymd":
            row = int(found.argmax())
            flags = f"pass --date-order ymd for dates, or --time-unit {self._unit} for numbers"
            raise Ambiguous(row, f"{text[row].as_py()} may be a date or a number; {flags}")
        return True

    def _not_a_time(self, text: str) -> str:
        if re.search(r"[0-9][0-9](?: ?[AP]M)? (?![AP]M|UTC|GMT)[A-Z]{2,5}\b", text):
            return f"{shown(text)} names its zone by letters, which differ by country; write it like +01:00"
        if self.dates.order and re.match(r"[0-9]{1,2}[-/.][0-9]{1,2}[-/.]", text):
            return f"{shown(text)} is not a date in the order {self.dates.order} (see --date-order)"
        return f"{shown(text)} is not a time; write a number, or a date such as 2026-03-01 12:00:00"

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        """Values that no calendar holds become `_FAR_US`, to be refused as rows, not as a column."""
        rough_us = values * (UNIT_NS[self._unit] / 1000)
        sane = (rough_us > EARLIEST_US + 1000) & (rough_us < LATEST_US - 1000)
        times = time_column(np.where(sane, values, 0), len(values), self._unit, None)
        return np.where(sane, times, np.clip(rough_us, -_FAR_US, _FAR_US).astype(np.int64))

    def _from_decimals(self, text: pa.Array) -> np.ndarray:
        """Exact, as `time_column` is for one text: a float would lose the last microsecond.

        Arrow's decimals take twice as long, and one huge number fails the whole column.
        """
        point, length = pc.find_substring(text, ".").to_numpy(), pc.binary_length(text).to_numpy()
        places = np.where(point < 0, 0, length - point - 1).astype(np.int64)
        digits = pc.replace_substring(text, ".", "")
        whole, simple = plain_integers(digits), np.ones(len(text), bool)
        if whole is None:
            simple = matches(digits, r"^-?[0-8]?[0-9]{1,18}$")
            whole = pc.cast(only(digits, simple), pa.int64()).to_numpy()
        shift = _PLACES[self._unit] - places
        simple &= (shift >= -18) & (np.abs(whole * 10.0**shift) < _FAR_US)
        divisor = 10 ** np.clip(-shift, 0, 18)
        times, rest = np.divmod(np.where(simple, whole, 0) * 10 ** np.maximum(shift, 0), divisor)
        if self._unit != "ns":
            is_odd_tie = (2 * rest == divisor) & (times % 2 == 1)
            times += (2 * rest > divisor) | is_odd_tie
        for row in np.flatnonzero(~simple).tolist():
            exact_us = Fraction(Decimal(text[row].as_py())) * UNIT_NS[self._unit] / 1000
            rounded_us = math.floor(exact_us) if self._unit == "ns" else round(exact_us)
            times[row] = max(-_FAR_US, min(_FAR_US, rounded_us))
        return times

    def notice(self) -> str | None:
        """Numbers in too fine a unit all land in the first weeks of 1970."""
        largest = self._largest_number_us
        if not largest or largest >= 365 * 86_400_000_000:
            return None
        notice = f"every time is in 1970 when read in {self._unit}, the latest {time_text(largest)}"
        for unit, size in UNIT_NS.items():
            if _MID_1979_US < largest * size // UNIT_NS[self._unit] <= self._latest_us:
                return f"{notice}; these look like {unit}, which --time-unit {unit} would say"
        return f"{notice}; that is fine for steps or offsets, which keep their order"
