"""Bytes an edge in `helios.Graph`, for one direction. Each case has a process of its own."""

import gc
from typing import NamedTuple

import numpy as np

import helios
from load_tests.bench import embedded, graphs
from load_tests.bench.graphs import Edges, Stream
from load_tests.bench.machine import own_bytes, own_process
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage


class Case(NamedTuple):
    label: str
    bias: str | None = "Random"
    """None stands for a K-hop query."""
    batch: int | None = None
    """A query follows each batch. Without one, it follows the whole load."""
    is_state: bool = False


CASES = {
    "plain": Case("Uniform walks"),
    "streamed": Case("The same, added 2,000 edges at a time", batch=2_000),
    "weighted": Case("With weights and their index", "EdgeWeight"),
    "node2vec": Case("With node2vec's index", "node2vec"),
    "k_hop": Case("With the index of a `Random` K-hop query", None),
    "state": Case("Uniform walks over state edges", is_state=True),
}


def measure(stage: Stage, results: Results) -> None:
    for name, graph in embedded.each_graph(stage, results):
        for key, case in CASES.items():
            kept = _first_of_each_pair(graph) if case.is_state else np.ones(graph.edge_count, bool)
            with own_process() as process:
                results.add(f"{name}.{key}", process.submit(_bytes_an_edge, graph, case, kept).result())


def _first_of_each_pair(graph: graphs.Graph) -> np.ndarray:
    edges, kept = embedded.joined(graph.edges()), np.zeros(graph.edge_count, bool)
    kept[np.unique(edges.src * graph.seed_count + edges.dst, return_index=True)[1]] = True
    return kept


def _bytes_an_edge(source: graphs.Graph, case: Case, kept: np.ndarray) -> dict[str, float]:
    _filled(graphs.accounts(0.001), case, kept)  # so that loading the kernels does not count
    next(source.edges())  # nor what the generator keeps
    gc.collect()
    before = own_bytes("VmRSS")
    graph = _filled(source, case, kept)
    gc.collect()
    count = np.count_nonzero(kept)
    assert graph._store.edge_count == count, f"the store has {graph._store.edge_count} of {count} edges"
    return {"resident": (own_bytes("VmRSS") - before) / count, "arrays": graph._store.nbytes / count}


def _filled(source: graphs.Graph, case: Case, kept: np.ndarray) -> helios.Graph:
    two_hops = f"{embedded.STEP}.sample(25).outV('{embedded.EDGE}').sample(10)"
    text = embedded.walk_query(case.bias, source.edge_count) if case.bias else two_hops
    graph = embedded.new_graph({"query": text}, 'kind = "state"' if case.is_state else "")

    def ask(edges: Edges) -> None:
        (graph.walks if case.bias else graph.sample)("query", edges.src[:1])

    stream, size = Stream(source.edges()), case.batch or graphs.CHUNK
    for start in range(0, source.edge_count, size):
        edges = embedded.joined(stream.take(min(size, source.edge_count - start)))
        embedded.add(graph, edges.rows(kept[edges.time_us]), weighted=case.bias == "EdgeWeight")
        if case.batch:
            ask(edges)
    ask(edges)
    return graph
