"""Bytes an edge in `helios.Graph`, for one direction. Each case has a process of its own."""

from typing import NamedTuple

import numpy as np

import helios
from load_tests.bench import embedded, graphs
from load_tests.bench.graphs import Edges
from load_tests.bench.machine import own_bytes, own_process, trimmed_bytes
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
_WARMING = 10_000


def measure(stage: Stage, results: Results) -> None:
    for name, graph in embedded.each_graph(stage, results):
        edges = embedded.joined(graph.edges())
        firsts = np.sort(np.unique(edges.src * graph.seed_count + edges.dst, return_index=True)[1])
        for key, case in CASES.items():
            with own_process() as process:
                sizes = process.submit(_bytes_an_edge, edges.rows(firsts) if case.is_state else edges, case)
                results.add(f"{name}.{key}", sizes.result())


def _bytes_an_edge(edges: Edges, case: Case) -> dict[str, float]:
    count = len(edges.src)
    weights = embedded.weights_of(edges) if case.bias == "EdgeWeight" else None
    _filled(edges.rows(slice(_WARMING)), weights, case)  # so that loading the kernels does not count
    before = trimmed_bytes()
    graph = _filled(edges, weights, case)
    assert graph._store.edge_count == count, f"the store has {graph._store.edge_count} of {count} edges"
    resident = own_bytes("VmRSS")
    return {
        "arrays": graph._store.nbytes / count,
        "resident": (resident - before) / count,
        "trimmed": (trimmed_bytes() - before) / count,
    }


def _filled(edges: Edges, weights: np.ndarray | None, case: Case) -> helios.Graph:
    """It passes only views, so that whatever is allocated meanwhile is Helios's."""
    two_hops = f"{embedded.STEP}.sample(25).outV('{embedded.EDGE}').sample(10)"
    text = embedded.walk_query(case.bias, len(edges.src)) if case.bias else two_hops
    graph = embedded.new_graph({"query": text}, 'kind = "state"' if case.is_state else "")
    ask, size = graph.walks if case.bias else graph.sample, case.batch or graphs.CHUNK
    for start in range(0, len(edges.src), size):
        part = edges.rows(slice(start, start + size))
        weight = None if weights is None else weights[start : start + len(part.src)]
        graph.add_edges(part.edge, part.src, part.dst, time=part.time_us, weight=weight)
        if case.batch:
            ask("query", part.src[:1])
    ask("query", edges.src[:1])
    return graph
