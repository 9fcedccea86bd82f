"""The tables on embeddings, with their targets."""

from itertools import product

from load_tests.bench import tables
from load_tests.bench.results import Results
from load_tests.bench.sections import engine, layers, lookups, sustained, windows
from load_tests.bench.tables import Rows, number, ratio_cells
from load_tests.bench.whole_graphs import GRAPHS, MODELS

SECTIONS = ("engine", "windows", "layers", "engine_size", "sustained", "lookups")
_ENGINE_TARGETS = {100: "≥ 76", 1_000: "≥ 20"}


def markdown(saved: tables.Saved) -> str:
    return tables.of_sections(_TABLES, saved, "Caveats of embeddings")


def _figures(results: Results, prefix: str, *names: object) -> list[float]:
    """All of them, or none."""
    found = [results.median(f"{prefix}.{name}") for name in names]
    return [] if None in found else found


def _engine(results: Results) -> Rows:
    for (graph, shown), size in product(GRAPHS.items(), engine.BATCHES):
        if rates := _figures(results, f"{graph}.{size}", "helios", "changed", "whole", "subgraph"):
            ratio = ratio_cells(rates[0], max(rates[1:]), _ENGINE_TARGETS[size])
            yield [shown, f"{size:,}", *map(number, rates), f"{number(rates[0] / rates[-1])}×", *ratio]


def _sustained(results: Results) -> Rows:
    for graph, shown in GRAPHS.items():
        for shards in sustained.SHARDS[graph]:
            served = (f"{shards}.{name}" for name in ("per_s", "p50_ms", "p99_ms"))
            if figures := _figures(results, graph, *served, "expiring", "engine"):
                ratio = ratio_cells(figures[0], figures[-1], "≥ 0.5" if shards == 1 else "")
                yield [shown, str(shards), *map(number, figures), *ratio]


def _lookups(results: Results) -> Rows:
    for (graph, shown), count in product(GRAPHS.items(), lookups.IDS):
        if rates := _figures(results, f"{graph}.{count}", "lookup.per_s", "predict.per_s"):
            yield [shown, str(count), *map(number, rates), *ratio_cells(*rates, "≥ 5")]


def _sizes(results: Results) -> Rows:
    for graph, shown in GRAPHS.items():
        if sizes := _figures(results, graph, "edges", "resident", "features", "trimmed", "bare"):
            yield [shown, *map(number, sizes), *ratio_cells(sizes[1], sizes[-1], "≤ 1.5")]


def _watchers(results: Results) -> Rows:
    for (graph, shown), (watcher, label) in product(GRAPHS.items(), lookups.WATCHERS.items()):
        if ages := _figures(results, f"{graph}.watch.{watcher}", "p50_ms", "p99_ms"):
            most_ms = 1000 * lookups.PATIENCE_S
            yield [shown, label, *(number(age) if age <= most_ms else f"Over {most_ms:,}" for age in ages)]


def _windows(results: Results) -> Rows:
    for (graph, shown), size in product(GRAPHS.items(), windows.WINDOWS):
        if figures := _figures(results, graph, f"{size}.rows", f"{size}.us", "1.us"):
            rows, us, alone_us = figures
            yield [shown, f"{size:,}", number(rows), number(us), f"{number(alone_us / us)}×"]


def _layers(results: Results) -> Rows:
    for (graph, shown), (kind, label) in product(GRAPHS.items(), MODELS.items()):
        cells = []
        for size in layers.BATCHES:
            if rates := _figures(results, graph, f"{kind}.{size}", f"sage.{size}"):
                cells += [number(rates[0]), f"{number(rates[1] / rates[0])}×"]
        if cells:
            yield [shown, label, *cells]


def _samples(results: Results) -> Rows:
    for writes, label in lookups.WRITES.items():
        if figures := _figures(results, f"generated.sample.{writes}", "p50_ms", "p99_ms"):
            applied = results.median(f"generated.sample.{writes}.applied_per_s")
            yield [label, number(applied), *map(number, figures)]


_TABLES = [
    (
        "Edges a second in the engine alone",
        "engine",
        "Graph | Edges a batch | Helios | PyG, the changed vertices | PyG, the whole graph"
        " | PyG, `k_hop_subgraph` | Ratio to that | Ratio to the quickest | Target",
        _engine,
    ),
    (
        "Edges a second with outputs under a second old",
        "sustained",
        "Graph | Graph shards | Sustained | Median age (ms) | P99 (ms) | The engine alone, with expiry"
        " | Without expiry | Ratio to that | Target",
        _sustained,
    ),
    (
        "Lookups beside predictions",
        "lookups",
        "Graph | IDs a request | Lookups a second | Predictions a second | Ratio | Target",
        _lookups,
    ),
    (
        "Memory of embeddings",
        "engine_size",
        "Graph | The edges' store (MiB) | Resident beside it (MiB) | Of that, the store's features"
        " | Beside it after `malloc_trim` | Bare outputs and aggregates (MiB) | Ratio | Target",
        _sizes,
    ),
    (
        f"From an edge to its watcher, at {lookups.WATCHED_PER_S:,} edges a second",
        "lookups",
        "Graph | Watching | Median (ms) | P99 (ms)",
        _watchers,
    ),
    (
        "What windows save",
        "windows",
        "Graph | Edges a window | Rows computed an edge | Time an edge (µs) | Speed against one edge a window",
        _windows,
    ),
    (
        "GCN and GAT",
        "layers",
        "Graph | Model | Edges a second in batches of 100 | Cost against GraphSAGE | In batches of 1,000"
        " | Cost against GraphSAGE",
        _layers,
    ),
    (
        "A K-hop sample beside a busy engine",
        "lookups",
        "Writes | Edges applied a second | Median (ms) | P99 (ms)",
        _samples,
    ),
]
