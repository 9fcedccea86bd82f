"""The resident memory of embeddings, beside the store of their edges. Each graph has a process of its own."""

from pathlib import Path

from load_tests.bench import whole_graphs
from load_tests.bench.lone_engine import LoneEngine, edges_per_s
from load_tests.bench.machine import own_bytes, own_process, trimmed_bytes
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage
from load_tests.bench.whole_graphs import LAYERS, WIDTH, WholeGraph

_OUTPUT_BYTES, _AGGREGATE_BYTES = 4, 8


def measure(stage: Stage, results: Results) -> None:
    for name, graph in whole_graphs.each_graph(stage, results):
        model_file = whole_graphs.model_file(stage.folder)
        with own_process() as process:
            results.add(name, process.submit(_sizes_mb, graph, model_file).result())


def _sizes_mb(graph: WholeGraph, model_file: Path) -> dict[str, float]:
    warm = LoneEngine(whole_graphs.generated(0.001), model_file).fill()  # so that the kernels do not count
    edges_per_s(warm.add, warm.coming(100, 2))
    ours = LoneEngine(graph, model_file)
    empty = trimmed_bytes()
    ours.store_edges(graph.live(graph.edge_count))
    with_edges = trimmed_bytes()
    ours.store_features()
    with_features = trimmed_bytes()
    ours.start()
    before = _lane_bytes(ours)
    edges_per_s(ours.add, ours.coming(1_000, 10))
    grown = _lane_bytes(ours) - before  # the new edges, and the room that their vertices' spans take for more
    sizes = {
        "edges": with_edges + grown - empty,
        "features": with_features - with_edges,
        "resident": own_bytes("VmRSS") - with_edges - grown,
        "trimmed": trimmed_bytes() - with_edges - grown,
        "bare": graph.seed_count * LAYERS * WIDTH * (_OUTPUT_BYTES + _AGGREGATE_BYTES),
    }
    return {name: size / 2**20 for name, size in sizes.items()}


def _lane_bytes(ours: LoneEngine) -> int:
    return sum(lane.nbytes for edges in ours.store.edges.values() for lane in edges.lanes)
