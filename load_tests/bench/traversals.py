"""The tables on walks and PageRank, with their targets."""

from itertools import product
from typing import NamedTuple

from load_tests.bench import tables
from load_tests.bench.embedded import BIASES, GRAPHS
from load_tests.bench.results import Results
from load_tests.bench.sections import graph_shards, inserts, pagerank, store_size, walks
from load_tests.bench.tables import Rows, number, ratio_cells, verdict

SECTIONS = ("pagerank", "walks", "hubs", "inserts", "store_size", "mapped", "graph_shards")
_PAPERS_PRECISION = 97


class Point(NamedTuple):
    epsilon: float
    precision: float
    per_s: float

    @property
    def cells(self) -> list[str]:
        return [f"{self.epsilon:.0e}".replace("e-0", "e-"), f"{self.precision:.1f}", number(self.per_s)]


def markdown(saved: tables.Saved) -> str:
    return tables.of_sections(_TABLES, saved, "Caveats of walks and PageRank")


def _sweep(results: Results, graph: str, side: str) -> list[Point]:
    return [
        Point(epsilon, results.median(f"{graph}.{side}.{epsilon}.precision"), per_s)
        for epsilon in pagerank.EPSILONS
        if (per_s := results.median(f"{graph}.{side}.{epsilon}.per_s"))
    ]


def _first_to_reach(sweep: list[Point], precision: float) -> Point | None:
    """By epsilon and not by rate, which would pick the luckiest run."""
    return next((point for point in sweep if point.precision >= precision), None)


def _at_equal_precision(results: Results) -> Rows:
    for graph, shown in GRAPHS.items():
        for theirs in _sweep(results, graph, "networkit"):
            if ours := _first_to_reach(_sweep(results, graph, "helios"), theirs.precision):
                yield [shown, *theirs.cells, *ours.cells, *ratio_cells(ours.per_s, theirs.per_s, "≥ 5")]
            else:
                yield [shown, *theirs.cells, "None is as precise", "", "", "", "≥ 5×, **missed**"]


def _at_papers_precision(results: Results) -> Rows:
    for graph, shown in GRAPHS.items():
        for side in ("Helios", "NetworKit"):
            if sweep := _sweep(results, graph, side.lower()):
                point = _first_to_reach(sweep, _PAPERS_PRECISION)
                yield [shown, side, "Yes" if point else "No", *(point or sweep[-1]).cells]


def _walks(results: Results) -> Rows:
    for (graph, shown), kind in product(GRAPHS.items(), walks.TIMES):
        for who in ("bare", *BIASES) if (bare := results.median(f"{graph}.{kind}.bare.steps_per_s")) else ():
            length, examined, rate = (
                results.median(f"{graph}.{kind}.{who}.{name}")
                for name in ("length", "examined", "steps_per_s")
            )
            target = "" if kind == "static" else "≥ 0.25" if who == "node2vec" else "≥ 0.5"
            label, ratio = (
                ("Bare walker", ["", ""]) if who == "bare" else (who, ratio_cells(rate, bare, target))
            )
            yield [shown, kind.capitalize(), label, *map(number, (length, examined, rate / 1e6)), *ratio]


def _hubs(results: Results) -> Rows:
    for bias in BIASES:
        figures = [
            results.median(f"{bias}.{hub}.{name}")
            for name in ("examined", "step_ns")
            for hub in ("small", "large")
        ]
        if None not in figures:
            yield [bias, *map(number, figures), *ratio_cells(figures[3], figures[2], "≤ 3")]


def _inserts(results: Results) -> Rows:
    for (name, biases), arrival in product(inserts.INDEXES.items(), inserts.ARRIVALS):
        figures = [
            results.median(f"{name}.{arrival}.{each}_ms") for each in ("median", "mean", "worst", "anew")
        ]
        if None not in figures:
            ratio = ratio_cells(figures[3], figures[0], "≥ 100")
            yield [" and ".join(biases), arrival.capitalize(), *map(number, figures), *ratio]


def _sizes(results: Results) -> Rows:
    for (graph, shown), (name, case) in product(GRAPHS.items(), store_size.CASES.items()):
        arrays, resident, trimmed = (
            results.median(f"{graph}.{name}.{each}") for each in ("arrays", "resident", "trimmed")
        )
        if arrays:
            has_target = case.bias == "Random" and not case.is_state
            target = f"≤ 32, {verdict(max(arrays, resident), '≤ 32')}" if has_target else ""
            yield [shown, case.label, *map(number, (arrays, resident, trimmed)), target]


def _mapped(results: Results) -> Rows:
    names = ("size_mb", "cap_mb", "capped.steps_per_s", "cached.steps_per_s")
    size, cap, capped, cached = (results.median(f"mapped.{name}") for name in names)
    if size:
        peak = max(results.runs["mapped.capped.peak_mb"])
        yield [*map(number, (size, cap, peak, capped, cached)), f"{number(capped / cached)}×"]


def _over_http(results: Results) -> Rows:
    for kind, shards, writes in product(
        graph_shards.KINDS, graph_shards.SHARDS, (0, graph_shards.WRITES_PER_S)
    ):
        names = ("peak.per_s", "asked_per_s", "p50_ms", "p99_ms")
        figures = [results.median(f"{shards}.{writes}.{kind}.{name}") for name in names]
        if None not in figures:
            yield [f"`{kind}`", str(shards), f"{writes:,}", *map(number, figures)]


def _beside_pushes(results: Results) -> Rows:
    for shards in graph_shards.SHARDS:
        names = product(("p50_ms", "p99_ms"), ("alone", "beside"))
        figures = [results.median(f"{shards}.sample.{when}.{name}") for name, when in names]
        if None not in figures:
            yield [str(shards), *map(number, figures)]


_TABLES = [
    (
        "PageRank at equal or better precision",
        "pagerank",
        "Graph | NetworKit's `epsilon` | Its precision (%) | Its queries a second | Helios's `epsilon`"
        " | Its precision (%) | Its queries a second | Ratio | Target",
        _at_equal_precision,
    ),
    (
        f"PageRank at {_PAPERS_PRECISION}% precision",
        "pagerank",
        "Graph | Computed by | Reached in the sweep | `epsilon` | Precision (%) | Queries a second",
        _at_papers_precision,
    ),
    (
        "Walk steps",
        "walks",
        "Graph | Time | Bias | Mean steps a walk | Edges examined a step | Million steps a second"
        " | Ratio to the bare walker | Target",
        _walks,
    ),
    (
        "A step at a hub",
        "hubs",
        "Bias | Edges examined, of a thousand | Of a million | A step among a thousand (ns) | Among a million (ns)"
        " | Ratio | Target",
        _hubs,
    ),
    (
        "Adding 1,000 edges, then walking",
        "inserts",
        "Walks | The edges' times | Median (ms) | Mean (ms) | Worst (ms) | Building anew (ms)"
        " | Its ratio to the median | Target",
        _inserts,
    ),
    (
        "Bytes an edge",
        "store_size",
        "Graph | Store | In its arrays | Resident | After `malloc_trim` | Target",
        _sizes,
    ),
    (
        "Walks from a saved graph",
        "mapped",
        "Saved size (MiB) | Cap (MiB) | Peak held (MiB) | Steps a second under the cap | With no cap | Ratio",
        _mapped,
    ),
    (
        "Walks and PageRank over HTTP",
        "graph_shards",
        "Query | Graph shards | Edges due a second | Peak answers a second | Fixed rate of requests a second"
        " | Median at that rate (ms) | P99 (ms)",
        _over_http,
    ),
    (
        "A K-hop sample beside long pushes",
        "graph_shards",
        "Graph shards | Median alone (ms) | Beside pushes | P99 alone (ms) | Beside pushes",
        _beside_pushes,
    ),
]
