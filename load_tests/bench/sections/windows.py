"""What an edge costs the engine of embeddings, by the number of edges in its window."""

from load_tests.bench import whole_graphs
from load_tests.bench.lone_engine import LoneEngine, edges_per_s
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage

WINDOWS = {1: 2_000, 10: 500, 100: 100, 1_000: 20, 10_000: 3, 100_000: 1}
"""Each size, and how many windows it gets."""


def measure(stage: Stage, results: Results) -> None:
    for name, graph in whole_graphs.each_graph(stage, results):
        with results.only_if_sound():
            ours = LoneEngine(graph, whole_graphs.model_file(stage.folder)).fill()
            edges_per_s(ours.add, ours.coming(100, 2))  # it may compile kernels
            for size, count in WINDOWS.items():
                batches, before = (
                    ours.coming(size, -(-count // 10) if stage.rough else count),
                    ours.engine.computed,
                )
                us = 1e6 / edges_per_s(ours.add, batches)
                rows = (ours.engine.computed - before) / (size * len(batches))
                results.add(f"{name}.{size}", {"rows": rows, "us": us})
            expected = whole_graphs.expected_outputs(graph, ours.edges_held)
            whole_graphs.check_outputs("Helios", ours.outputs(), expected)
