"""Says when updates are accepted and never show, because the graph's clock has passed them."""

from collections.abc import Iterator, Sequence

from helios.schema.durations import duration_text
from helios.updates.batches import BEFORE_ALL_US
from helios.updates.times import LATEST_US, time_text
from helios.wire.catalog import Catalog
from helios.wire.messages import Report

_RECENT_US = 600_000_000
_AHEAD_US = 60_000_000


def expiry_warnings(catalog: Catalog, reports: Sequence[Report], now_us: int) -> list[str]:
    schema, clock_us = catalog.schema, max(report.clock_us for report in reports)
    clock = f"the graph's {schema.clock} clock"
    if clock_us > BEFORE_ALL_US:
        clock += f" at {time_text(min(clock_us, LATEST_US))}"
    last_expired = _latest([report.arrivals.last_expired_us for report in reports])
    last_live = _latest([report.arrivals.last_live_us for report in reports])
    cause = (
        "a record with a later time, or with none, moved it"
        if schema.clock == "event"
        else 'check their times, or replay old data in a graph with clock = "event"'
    )
    warnings = [
        f"all recent updates of {kind} had already expired by {clock}, and will never show; {cause}"
        for kind, at_us in sorted(last_expired.items())
        if at_us > max(last_live.get(kind, BEFORE_ALL_US), now_us - _RECENT_US)
    ]
    warnings += [
        f"all recent updates of {edge} edges were already outside last('{duration_text(window_us)}') by {clock}, "
        f"so that hop of the query {query!r} does not show them; {cause}"
        for query, edge, window_us in sorted(set(_missed_windows(catalog, reports, now_us)))
    ]
    if schema.clock == "wall" and clock_us > now_us + _AHEAD_US:
        warnings.append(f"{clock} is ahead of now, so data expires too early; a wall clock was wrong")
    return warnings


def _missed_windows(
    catalog: Catalog, reports: Sequence[Report], now_us: int
) -> Iterator[tuple[str, str, int]]:
    """A window that has emptied since its last edge came is no fault, so the clock of that moment counts."""
    for query, generation in catalog.active.items():
        for spec in generation.plan.reservoirs:
            seen = [each.arrivals.edges[spec.edge] for each in reports if spec.edge in each.arrivals.edges]
            if spec.window_us and any(each.last_us > now_us - _RECENT_US for each in seen):
                age_us = max(each.clock_us for each in seen) - max(each.newest_us for each in seen)
                if age_us >= spec.window_us:
                    yield query, spec.edge, spec.window_us


def _latest(times: list[dict[str, int]]) -> dict[str, int]:
    latest: dict[str, int] = {}
    for each in times:
        for kind, at_us in each.items():
            latest[kind] = max(at_us, latest.get(kind, at_us))
    return latest
