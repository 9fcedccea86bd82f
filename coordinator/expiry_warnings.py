"""Says when updates are accepted and never show, because the graph's clock has passed them."""

from collections.abc import Sequence

from helios.schema.model import Schema
from helios.updates.batches import BEFORE_ALL_US
from helios.updates.times import LATEST_US, time_text
from helios.wire.messages import Report

_RECENT_US = 600_000_000
_AHEAD_US = 60_000_000


def expiry_warnings(schema: Schema, reports: Sequence[Report], now_us: int) -> list[str]:
    clock_us = max(report.clock_us for report in reports)
    clock = f"the graph's {schema.clock} clock"
    if clock_us > BEFORE_ALL_US:
        clock += f" at {time_text(min(clock_us, LATEST_US))}"
    last_expired = _latest([report.arrivals.last_expired_us for report in reports])
    last_live = _latest([report.arrivals.last_live_us for report in reports])
    cause = (
        "a record with a later time, or with none, moved it"
        if schema.clock == "event"
        else "check their times"
    )
    warnings = [
        f"all recent updates of {kind} had already expired by {clock}, and will never show; {cause}"
        for kind, at_us in sorted(last_expired.items())
        if at_us > max(last_live.get(kind, BEFORE_ALL_US), now_us - _RECENT_US)
    ]
    if schema.clock == "wall" and clock_us > now_us + _AHEAD_US:
        warnings.append(f"{clock} is ahead of now, so data expires too early; a wall clock was wrong")
    return warnings


def _latest(times: list[dict[str, int]]) -> dict[str, int]:
    latest: dict[str, int] = {}
    for each in times:
        for kind, at_us in each.items():
            latest[kind] = max(at_us, latest.get(kind, at_us))
    return latest
