"""Adding 1,000 edges to the standard graph and then walking, beside building it anew."""

import time

import numpy as np

import helios
from helios.walks import Walks
from load_tests.bench import embedded
from load_tests.bench.graphs import Edges, Stream
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage

INDEXES = {"plain": ("Random",), "indexed": ("EdgeWeight", "node2vec")}
"""The walks that follow each batch."""
ARRIVALS = ("newest", "old")
_BATCH, _BATCHES, _SEEDS = 1_000, 200, 100


def measure(stage: Stage, results: Results) -> None:
    for name, biases in INDEXES.items():
        with results.only_if_sound():
            _measure(stage, results, name, biases)


def _measure(stage: Stage, results: Results, name: str, biases: tuple[str, ...]) -> None:
    source, random = stage.graph, np.random.default_rng(9)
    queries = {bias: embedded.walk_query(bias, source.edge_count) for bias in biases}
    held, coming = [embedded.joined(source.edges())], Stream(source.edges(source.edge_count, 1 << 40))

    def add_and_walk(graph: helios.Graph, edges: Edges) -> tuple[float, list[Walks]]:
        started_s = time.perf_counter()
        embedded.add(graph, edges, weighted="EdgeWeight" in biases)
        walks = [graph.walks(query, edges.src[-_SEEDS:]) for query in queries]
        return 1000 * (time.perf_counter() - started_s), walks

    graph = embedded.new_graph(queries)
    add_and_walk(graph, held[0])
    for arrival in ARRIVALS:
        taken_ms = []
        for _ in range(1 + (_BATCHES // 10 if stage.rough else _BATCHES)):
            batch = embedded.joined(coming.take(_BATCH))
            if arrival == "old":
                batch = batch._replace(time_us=random.integers(source.edge_count, size=_BATCH))
            held.append(batch)
            batch_ms, walks = add_and_walk(graph, batch)
            taken_ms.append(batch_ms)
        del taken_ms[0]  # it may have compiled a kernel
        anew_ms, expected = add_and_walk(embedded.new_graph(queries), embedded.joined(held))
        for pair in zip(walks, expected, strict=True):
            embedded.check_same_walks(*pair)
        figures = {"median_ms": np.median(taken_ms), "mean_ms": np.mean(taken_ms), "worst_ms": max(taken_ms)}
        results.add(f"{name}.{arrival}", figures | {"anew_ms": anew_ms})
