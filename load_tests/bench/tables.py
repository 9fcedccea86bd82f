"""Turns saved results into Markdown tables. `comparisons.csv` says which figures are set against which."""

import csv
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import groupby, product
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from load_tests.bench.results import Results
from load_tests.bench.sections import shapes, workers

Saved = Mapping[str, Results]
Rows = Iterator[list[str]]


class Comparison(NamedTuple):
    table: str
    label: str
    against: str
    ours: float
    theirs: float | None
    target: str
    """Empty, or a bound on the ratio such as `≥ 5`. A row with no ratio bounds its own figure."""

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs

    @property
    def is_met(self) -> bool:
        return meets(self.ratio if self.theirs else self.ours, self.target)


def meets(figure: float, target: str) -> bool:
    sign, bound = target.split()
    return figure >= float(bound) if sign == "≥" else figure <= float(bound)


def ratio_cells(ours: float, theirs: float, target: str) -> list[str]:
    return [f"{number(ours / theirs)}×", target and f"{target}×, {verdict(ours / theirs, target)}"]


def verdict(figure: float, target: str) -> str:
    return "met" if meets(figure, target) else "**missed**"


def comparisons(saved: Saved) -> list[Comparison]:
    """Those whose figures were measured."""
    found = []
    with Path(__file__).with_name("comparisons.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            results, theirs = saved.get(row["section"], Results()), row["theirs"]
            ours, other = results.median(row["ours"]), results.median(theirs)
            if ours is not None and (other or not theirs):
                found.append(
                    Comparison(row["table"], row["label"], row["against"], ours, other, row["target"])
                )
    return found


def markdown(saved: Saved) -> str:
    head = ["Measure", "Helios", "Compared with", "Its figure", "Ratio"]
    parts = [
        table(title, head, map(cells, rows))
        for title, rows in groupby(comparisons(saved), attrgetter("table"))
    ]
    parts += [_shapes(saved["shapes"])] if "shapes" in saved else []
    parts += [_workers(saved["workers"])] if "workers" in saved else []
    return "\n".join([*parts, *caveats("Caveats", saved)])


def of_sections(
    listed: Iterable[tuple[str, str, str, Callable[[Results], Rows]]], saved: Saved, last: str
) -> str:
    """Each is a title, a section, a head and what makes its rows. `last` is the title of the caveats."""
    parts = [
        table(title, head.split(" | "), rows)
        for title, section, head, rows_of in listed
        if (rows := list(rows_of(saved.get(section, Results()))))
    ]
    return "\n".join([*parts, *caveats(last, saved)])


def caveats(title: str, saved: Saved) -> list[str]:
    problems = [f"- {name}: {problem}\n" for name, results in saved.items() for problem in results.problems]
    return [f"### {title}\n\n{''.join(problems)}"] if problems else []


def missed_targets(saved: Saved) -> list[str]:
    """For whoever runs the benchmarks. The docs leave out the targets of the other measures."""
    return [
        f"Missed a target: {row.label} is {_standing(row)}, and should be {row.target}"
        for row in comparisons(saved)
        if row.target and not row.is_met
    ]


def _standing(row: Comparison) -> str:
    return f"{number(row.ratio)}× {row.against}" if row.theirs else number(row.ours)


def cells(row: Comparison) -> list[str]:
    if row.theirs is None:
        return [row.label, number(row.ours), "", "", ""]
    return [row.label, number(row.ours), row.against, number(row.theirs), f"{number(row.ratio)}×"]


def _shapes(results: Results) -> str:
    rows = []
    for floats, query in product(shapes.FLOATS, shapes.QUERIES):
        ours, size, floor, redis = (
            results.median(f"{query.name}.{floats}.{name}")
            for name in ("helios.per_s", "helios.reply_bytes", "floor.per_s", "redis.per_s")
        )
        if ours:
            ratios = [f"{number(ours / other)}×" if other else "" for other in (floor, redis)]
            shape = f"{list(query.fanouts)} {query.strategy}"
            rows.append([shape, str(floats), number(size / 1024), number(ours), *ratios])
    head = [
        "Query",
        "Floats per vertex",
        "KiB per answer",
        "Answers a second",
        "Ratio to bare ASGI",
        "Ratio to Redis",
    ]
    return table("Query shapes", head, rows)


def _workers(results: Results) -> str:
    columns = {
        "A shard's share of the graph (%)": "share_percent",
        "CPU time per edge (µs)": "ingest.cpu_us",
        "CPU time per answer (µs)": "own.cpu_us",
        "The same for another shard's seed": "forwarded.cpu_us",
        "Answers with `pending` under writes (%)": "pending_percent",
    }
    rows = [
        [f"{count} and {count}", *(number(results.median(f"{count}.{name}")) for name in columns.values())]
        for count in workers.COUNTS
    ]
    return table("More workers", ["Sampling workers and shards", *columns], rows)


def table(title: str, head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = (f"| {' | '.join(cells)} |\n" for cells in (head, ["---"] * len(head), *rows))
    return f"### {title}\n\n{''.join(lines)}"


def number(value: float | None) -> str:
    """To three figures."""
    if value is None:
        return ""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"
