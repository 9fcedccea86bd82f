"""A step at a hub of a million edges, beside one at a hub of a thousand."""

import time

import numpy as np

import helios
from helios.limits import MAX_SEEDS
from load_tests.bench import embedded
from load_tests.bench.embedded import BIASES
from load_tests.bench.graphs import Edges
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage

_HUBS = {"small": 0, "large": 1}
_SMALL, _LARGE = 1_000, 1_000_000
_CALLS = 20


def measure(stage: Stage, results: Results) -> None:
    random = np.random.default_rng(8)
    edges = _two_hubs(max(_SMALL, round(_LARGE * stage.scale)), random)
    span_us = len(edges.src)
    lengths = {
        bias: 2 if bias == "node2vec" else 1 for bias in BIASES
    }  # p and q play no part in a first step
    graph = embedded.new_graph(
        {bias: embedded.walk_query(bias, span_us, length=lengths[bias]) for bias in BIASES}
    )
    embedded.add(graph, edges, weighted=True)
    seeds = {hub: np.full(MAX_SEEDS, id) for hub, id in _HUBS.items()}
    for bias in BIASES:
        starts = random.integers(span_us * 9 // 10, size=(_CALLS, MAX_SEEDS))
        for hub, ids in seeds.items():
            embedded.check_walks(
                graph.walks(bias, ids, start=starts[0]), edges, ids, lengths[bias], starts[0]
            )
            examined = [
                embedded.examined_a_step(graph, bias, ids, start, n) for n, start in enumerate(starts)
            ]
            results.add(f"{bias}.{hub}.examined", np.mean(examined))
        for _ in range(stage.repeats):
            for hub, ids in seeds.items():
                results.add(f"{bias}.{hub}.step_ns", _step_ns(graph, bias, ids, starts))


def _two_hubs(large: int, random: np.random.Generator) -> Edges:
    """Both span the same time. Half of their edges are self-loops, so a second step can be at the hub too."""
    src = random.permutation(np.repeat(list(_HUBS.values()), [_SMALL, large]))
    rows = np.arange(len(src))
    leaves = len(_HUBS) + random.permutation(rows)
    return Edges(embedded.EDGE, src, np.where(random.random(len(src)) < 0.5, src, leaves), rows)


def _step_ns(graph: helios.Graph, query: str, seeds: np.ndarray, starts: np.ndarray) -> float:
    """One seed's random numbers depend only on the salt, so each call has its own."""
    started_ns = time.perf_counter_ns()
    steps = sum(
        embedded.steps(graph.walks(query, seeds, start=start, salt=n)) for n, start in enumerate(starts)
    )
    return (time.perf_counter_ns() - started_ns) / steps
