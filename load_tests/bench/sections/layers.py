"""The engine of embeddings with GCN and GAT, beside GraphSAGE."""

from load_tests.bench import whole_graphs
from load_tests.bench.lone_engine import LoneEngine, edges_per_s
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage
from load_tests.bench.whole_graphs import MODELS, WholeGraph

BATCHES = {100: 20, 1_000: 5}
"""Each size, and how many batches a run has."""


def measure(stage: Stage, results: Results) -> None:
    for name, graph in whole_graphs.each_graph(stage, results):
        with results.only_if_sound():
            _measure(stage, results, name, graph)


def _measure(stage: Stage, results: Results, name: str, graph: WholeGraph) -> None:
    engines = {kind: LoneEngine(graph, whole_graphs.model_file(stage.folder, kind)).fill() for kind in MODELS}
    for ours in engines.values():
        edges_per_s(ours.add, ours.coming(100, 2))  # it may compile kernels
    for _ in range(stage.repeats):
        for size, count in BATCHES.items():
            for kind, ours in engines.items():
                batches = ours.coming(size, count // 5 if stage.rough else count)
                results.add(f"{name}.{kind}.{size}", edges_per_s(ours.add, batches))
    for kind, ours in engines.items():
        expected = whole_graphs.expected_outputs(graph, ours.edges_held, kind)
        whole_graphs.check_outputs(MODELS[kind], ours.outputs(), expected)
