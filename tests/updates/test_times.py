from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from helios import InvalidInput
from helios.updates.build import edge_batch
from helios.updates.times import time_column
from tests.graphs import SHOP_SCHEMA

NOON_S = 1_772_366_400
NOON_US = NOON_S * 10**6


def microseconds(values, unit="s"):
    return time_column(values, len(values), unit, None).tolist()


@pytest.mark.parametrize(
    ("value", "unit", "after_noon_us"),
    [
        (NOON_S, "s", 0),
        (NOON_S + 0.000001, "s", 1),
        (f"{NOON_S}.000001", "s", 1),
        (NOON_S * 1000 + 0.5, "ms", 500),
        (NOON_US + 1, "us", 1),
        (NOON_US * 1000 + 1999, "ns", 1),
        (-0.5, "s", -NOON_US - 500_000),
        ("2026-03-01T12:00:00Z", "ms", 0),
        ("2026-03-01 12:00:00.000001", "s", 1),
        ("2026-03-01T13:30:00+01:30", "s", 0),
        ("2026-03-01 12:00:00 UTC", "s", 0),
        (date(2026, 3, 1), "s", -12 * 3600 * 10**6),
        (datetime(2026, 3, 1, 12), "s", 0),
        (datetime(2026, 3, 1, 7, tzinfo=timezone(timedelta(hours=-5))), "s", 0),
        (np.datetime64("2026-03-01T12:00:00.000001999"), "s", 1),
        (pd.Timestamp("2026-03-01 21:00", tz="Asia/Tokyo"), "s", 0),
    ],
    ids=str,
)
def test_a_time_reads_the_same_alone_for_all_rows_and_among_other_kinds(value, unit, after_noon_us):
    expected = NOON_US + after_noon_us
    assert microseconds([value], unit) == [expected]
    assert time_column(value, 2, unit, None).tolist() == [expected] * 2
    assert microseconds([value, "1970-01-01", 0.0], unit) == [expected, 0, 0]


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.floats(-1e10, 1e10), st.sampled_from(["s", "ms", "us", "ns"]))
@example(NOON_US + 1.5, "us")
@example(0.0000025, "s")
@example(-1e19, "ns")
def test_a_fraction_rounds_the_same_in_any_batch(value, unit):
    assert microseconds([value], unit) == microseconds([value, "1970-01-01"], unit)[:1]


def test_columns_of_date_times_keep_their_zone():
    noon = pd.Series([datetime(2026, 3, 1, 12, tzinfo=UTC)]).dt.tz_convert("America/Lima")
    for column in (noon, pd.DatetimeIndex(noon), pa.array(noon), np.array(["2026-03-01T12"], "M8[h]")):
        assert microseconds(column) == [NOON_US]


def test_a_time_may_be_max_future_ahead_and_no_more():
    def click(time):
        return edge_batch(SHOP_SCHEMA, "Click", ["u"], [1], now_us=NOON_US, time=[time]).time_us[0]

    assert click(NOON_S + 86_400) == NOON_US + 86_400 * 10**6 and click(None) == NOON_US
    with pytest.raises(InvalidInput, match=r"more than 1d ahead of now"):
        click(NOON_S + 86_400.000001)
    for unit, scale in [("ms", 10**3), ("us", 10**6), ("ns", 10**9)]:
        with pytest.raises(InvalidInput, match=f"the time unit is s, and this looks like {unit}$"):
            click(NOON_S * scale)
    with pytest.raises(InvalidInput, match="before the year 1"):
        click(-(10**12))
