"""Turns numbers and date-times into whole microseconds since 1970."""

import re
import time
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from helios.errors import BadValue, shown
from helios.schema.durations import duration_text
from helios.schema.model import TimeUnit
from helios.updates.bad_values import each_row, refuse_rows
from helios.updates.columns import Values, as_values, check_length, is_scalar

EARLIEST_US = -62_135_596_800_000_000  # the start of the year 1
LATEST_US = 253_402_300_799_999_999  # the end of the year 9999
UNIT_NS: dict[TimeUnit, int] = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_NUMBER = re.compile(r"-?[0-9]{1,30}(\.[0-9]{1,30})?")
_SHOWN_NUMBER = re.compile(r"'?[0-9]+(\.[0-9]+)?(e\+[0-9]+)?'?")
_FAR_US = 2**62  # where times that would overflow are clamped, to be refused
_YEAR_US = 31_556_952_000_000


def now_us() -> int:
    return time.time_ns() // 1000


def time_text(time_us: int) -> str:
    return (_EPOCH + timedelta(microseconds=time_us)).isoformat().replace("+00:00", "Z")


def stamps_us(times_ms: list[int], now_us: int) -> np.ndarray:
    """The times of Kafka's messages, or the present for one that has none."""
    times_us = np.array(times_ms, np.int64).clip(0, LATEST_US // 1000) * 1000
    return np.where(times_us > 0, times_us, now_us)


def time_column(
    values: Any,
    count: int,
    unit: TimeUnit,
    missing_us: int | np.ndarray | None,
    *,
    latest_us: int = LATEST_US,
    max_future_us: int | None = None,
    column: str = "time",
) -> np.ndarray:
    """One value stands for all rows. A missing one becomes `missing_us`, or is refused if that is None."""
    if is_scalar(values) and values is not None:
        one = np.asarray([values]) if isinstance(values, np.generic | np.ndarray) else [values]
        single = time_column(
            one, 1, unit, None, latest_us=latest_us, max_future_us=max_future_us, column=column
        )
        return np.repeat(single, count)
    if values is None:
        values = np.full(count, "NaT", "M8[us]")
    values = as_values(values, column)
    check_length(values, column, count)
    times, missing = _converted(values, unit, column)
    if missing is not None and missing.any():
        if missing_us is None:
            raise BadValue(column, int(missing.argmax()), "the time is missing")
        times = np.where(missing, missing_us, times)

    def reason(row: int) -> str:
        stamped = missing is not None and missing[row]
        value = time_text(min(int(times[row]), LATEST_US)) if stamped else values[row]
        return _outside(value, int(times[row]), unit, latest_us, max_future_us)

    refuse_rows(column, (times > latest_us) | (times < EARLIEST_US), reason)
    return times


def _converted(values: Values, unit: TimeUnit, column: str) -> tuple[np.ndarray, np.ndarray | None]:
    if isinstance(values, list) and (types := set(map(type, values))) <= {int, float}:
        array = np.array(values)
        # Beside a float, a large int would be rounded.
        if array.dtype.kind == "i" or types == {float} or np.abs(array).max(initial=0) < 2**53:
            values = array
    if isinstance(values, np.ndarray) and values.ndim == 1:
        if values.dtype.kind == "M":
            return values.astype("M8[us]").view(np.int64), np.isnat(values)
        if values.dtype.kind in "iuf":
            return _from_numbers(values, unit, column), None
    items = values.tolist() if isinstance(values, np.ndarray) else values
    converted = each_row(items, lambda item, row: None if item is None else _one(item, unit, column, row))
    missing = np.array([item is None for item in converted], bool)
    return np.array([item or 0 for item in converted], np.int64), missing


def _from_numbers(values: np.ndarray, unit: TimeUnit, column: str) -> np.ndarray:
    fraction = None
    if values.dtype.kind == "f":
        refuse_rows(column, ~np.isfinite(values), lambda row: f"{values[row]} is not a time")
        if unit == "ns":
            return np.clip(values.astype(np.float64) // 1000, -_FAR_US, _FAR_US).astype(np.int64)
        whole = np.floor(values.astype(np.float64))
        values, fraction = np.clip(whole, -9e18, 9e18), values - whole
    elif values.dtype == np.uint64:
        values = np.minimum(values, 2**63 - 1)
    if unit == "ns":
        return values.astype(np.int64) // 1000
    scale = UNIT_NS[unit] // 1000
    times = np.clip(values.astype(np.int64), -_FAR_US // scale, _FAR_US // scale) * scale
    return times if fraction is None else times + np.rint(fraction * scale).astype(np.int64)


def _one(value: Any, unit: TimeUnit, column: str, row: int) -> int:
    if isinstance(value, str):
        value = _parsed(value.strip(), column, row)
    if isinstance(value, np.datetime64):
        value = value.astype("M8[us]").item()
    if isinstance(value, date) and value == value:  # pandas' NaT is a datetime that equals nothing
        moment = value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)
        return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH) // _MICROSECOND
    if isinstance(value, float | np.floating) and np.isfinite(value):
        # As in a column of floats: a record's time must not depend on the records beside it.
        return int(_from_numbers(np.array([value]), unit, column)[0])
    if isinstance(value, int | Decimal | np.integer) and not isinstance(value, bool):
        try:
            exact = Fraction(value.item() if isinstance(value, np.generic) else value) * UNIT_NS[unit] / 1000
            return max(-_FAR_US, min(_FAR_US, int(exact // 1) if unit == "ns" else round(exact)))
        except (ValueError, OverflowError):
            pass
    raise BadValue(column, row, f"{shown(value)} is not a time")


def _parsed(text: str, column: str, row: int) -> Decimal | datetime:
    if _NUMBER.fullmatch(text):
        return Decimal(text)
    try:
        return datetime.fromisoformat(text.upper().removesuffix("UTC").rstrip())
    except ValueError:
        raise BadValue(
            column, row, f"{shown(text)} is not a time; send a number, or text such as 2026-03-01T12:00:00Z"
        ) from None


def _outside(value: Any, time_us: int, unit: TimeUnit, latest_us: int, max_future_us: int | None) -> str:
    text = shown(value) if isinstance(value, int | str) else str(value)
    number = float(text.strip("'")) if text.isdigit() or _SHOWN_NUMBER.fullmatch(text) else None
    if time_us < EARLIEST_US:
        return f"{text} is before the year 1"
    if number and number > 1e22:  # in no unit, and too large to count its years
        return f"{text} is far beyond the year 9999"
    year = 1970 + int((number * UNIT_NS[unit] / 1000 if number else time_us) // _YEAR_US)
    reason = f"{text} is in the year {year}"
    if max_future_us is not None:
        reason += f", more than {duration_text(max_future_us)} ahead of now"
    for other, size in UNIT_NS.items():
        if number and size < UNIT_NS[unit] and number * size / 1000 <= latest_us:
            return f"{reason}; the time unit is {unit}, and this looks like {other}"
    return reason
