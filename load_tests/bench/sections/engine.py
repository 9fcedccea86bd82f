"""Edges a second in the engine of embeddings alone, beside PyG computing vertices again."""

import time

import numpy as np

from load_tests.bench import whole_graphs
from load_tests.bench.lone_engine import LoneEngine, edges_per_s
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage
from load_tests.bench.whole_graphs import VERTEX, WholeGraph, check_outputs

BATCHES = {100: 100, 1_000: 25}
"""Each size, and how many batches a run has."""


def measure(stage: Stage, results: Results) -> None:
    for name, graph in whole_graphs.each_graph(stage, results):
        with results.only_if_sound():
            _measure(stage, results, name, graph)


def _measure(stage: Stage, results: Results, name: str, graph: WholeGraph) -> None:
    ours = LoneEngine(graph, whole_graphs.model_file(stage.folder)).fill()
    from load_tests.bench.peers.changed_vertices import ChangedVertices, by_subgraph

    counts = {size: count // 10 if stage.rough else count for size, count in BATCHES.items()}
    stop = graph.edge_count + sum(size * (1 + stage.repeats * count) for size, count in counts.items())
    model, x, stream = whole_graphs.model(), graph.features(VERTEX), graph.live(stop)
    peer, ends = ChangedVertices(model, x, stream, graph.edge_count), np.stack([stream.src, stream.dst])
    for size in counts:  # untimed, since it may compile kernels
        [batch] = ours.coming(size, 1)
        ours.add(batch)
        peer.add(batch)
    for _ in range(stage.repeats):
        for size, count in counts.items():
            batches = ours.coming(size, count)
            rates = {"helios": edges_per_s(ours.add, batches), "changed": edges_per_s(peer.add, batches)}
            check_outputs("Helios, beside the changed vertices,", ours.outputs(), peer.outputs)
            started_s = time.perf_counter()
            peer.compute_all()
            rates["whole"], started_s = size / (time.perf_counter() - started_s), time.perf_counter()
            changed, outputs = by_subgraph(model, x, ends[:, : ours.edges_held], size)
            results.add(f"{name}.{size}", rates | {"subgraph": size / (time.perf_counter() - started_s)})
            check_outputs("the subgraph", outputs, peer.outputs[changed])
    expected = whole_graphs.expected_outputs(graph, stop)
    check_outputs("Helios", ours.outputs(), expected)
    check_outputs("the peer", peer.outputs, expected)
