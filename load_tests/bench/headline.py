"""The headline workload's tables, with their targets."""

from itertools import groupby
from operator import attrgetter

from load_tests.bench import tables
from load_tests.bench.results import Results
from load_tests.bench.sections.live import RATES, READS_PER_S
from load_tests.bench.stage import RELEASE

SECTIONS = ("live", "one_reader", "other_shard", "readers_memory")
NAMES = {
    "sqlite": "Helios on SQLite",
    "kafka": "Helios on Kafka",
    "redis": "Redis",
    "release_sqlite": f"Release {RELEASE} on SQLite",
    "release_kafka": f"Release {RELEASE} on Kafka",
}
_BY_RATE = {
    "Edges applied a second": "applied_per_s",
    "Read median (ms)": "read.p50_ms",
    "Read P99 (ms)": "read.p99_ms",
    "New edge to a whole answer, median (ms)": "visible.p50_ms",
    "Answers with `pending` (%)": "pending_percent",
    "Cores": "read.cores",
}
_AT_PEAK = {
    "Peak answers a second": "peak.per_s",
    "Edges applied a second": "peak.applied_per_s",
    "P99 at half of Redis's peak (ms)": "half_peak.p99_ms",
    "Edges applied a second then": "half_peak.applied_per_s",
}


def setup(live: Results) -> str:
    vertices = " and ".join(f"{count:,} `{name}`" for name, count in live.details["vertices"].items())
    readers = f" Helios ran with `--readers {count}`." if (count := live.details["readers"]) else ""
    return f"The graph starts with {vertices} vertices, and {live.details['edges']:,} edges.{readers}"


def markdown(saved: tables.Saved) -> str:
    live = saved.get("live", Results())
    parts = [
        *_grid(f"At {READS_PER_S:,} reads a second", live, _BY_RATE),
        *_grid("At the peak rate of reads", live, _AT_PEAK),
    ]
    head = ["Measure", "Helios", "Compared with", "Its figure", "Ratio", "Target"]
    parts += [
        tables.table(title, head, ([*tables.cells(row), _target(row)] for row in rows))
        for title, rows in groupby(tables.comparisons(saved), attrgetter("table"))
    ]
    return "\n".join([*parts, *tables.caveats("Caveats of this workload", saved)])


def _grid(title: str, live: Results, columns: dict[str, str]) -> list[str]:
    rows = [
        [f"{rate:,}", shown, *figures]
        for rate in RATES
        for name, shown in NAMES.items()
        if any(
            figures := [tables.number(live.median(f"{name}.{rate}.{field}")) for field in columns.values()]
        )
    ]
    return [tables.table(title, ["Edges due a second", "Served by", *columns], rows)] if rows else []


def _target(row: tables.Comparison) -> str:
    return row.target and f"{row.target}×, {'met' if row.is_met else '**missed**'}"
