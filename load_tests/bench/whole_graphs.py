"""The graphs and models that the sections on embeddings share. PyTorch is imported only when it is needed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import helios
from load_tests.bench import embedded, graphs
from load_tests.bench.embedded import EDGE
from load_tests.bench.graphs import Edges, Query
from load_tests.bench.machine import Missing
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage

GRAPHS = {"generated": "Generated", "mathoverflow": "MathOverflow"}
MODELS = {"sage": "GraphSAGE", "gcn": "GCN", "gat": "GAT"}
VERTEX, WIDTH, LAYERS, HEADS = "Node", 64, 2, 4
TWO_HOPS = Query((25, 10), "Random")
TOLERANCE = 1e-4
_POWERS = (1.5, 2.7)
"""For sources and destinations. They give hubs of about the sizes of ogbn-arxiv's."""


@dataclass(frozen=True)
class WholeGraph(graphs.Graph):
    """Its stream is endless: a real graph's starts again, with later times."""

    is_steady: bool = False
    """Whether each new edge makes the oldest expire."""
    has_query: bool = False

    def toml(self, query: Query = TWO_HOPS) -> str:
        clock, ttl = (
            ('clock = "event"', f'ttl = "{self.edge_count / 1e6:.6f}s"') if self.is_steady else ("", "")
        )
        lines = [f'[graph]\nname = "bench"\ntime_unit = "us"\n{clock}']
        lines += [f'[vertices.{VERTEX}]\nfeatures = {{ x = "float32[{WIDTH}]" }}']
        lines += [f'[edges.{EDGE}]\nfrom = "{VERTEX}"\nto = "{VERTEX}"\n{ttl}\n[queries]']
        lines += [f'{query.name} = "{self.text(query)}"'] * self.has_query
        return "\n".join([*lines, ""])

    def between(self, start: int, stop: int) -> Edges:
        return embedded.joined(self.edges(start, stop))

    def live(self, edges_held: int) -> Edges:
        return self.between(max(0, edges_held - self.edge_count) if self.is_steady else 0, edges_held)

    def _chunk(self, number: int, size: int) -> tuple[str, np.ndarray, np.ndarray]:
        if self.pairs is not None:
            return EDGE, *self.pairs.take(np.arange(number * size, (number + 1) * size), axis=1, mode="wrap")
        count, draws = self.seed_count, np.random.default_rng([2, number]).random((2, size))
        src, dst = (
            np.random.default_rng([3, end]).permutation(count)[(count * draws[end] ** power).astype(np.int64)]
            for end, power in enumerate(_POWERS)
        )
        return EDGE, src, dst


def generated(scale: float) -> WholeGraph:
    return _graph(round(170_000 * scale), round(1_200_000 * scale))


def each_graph(stage: Stage, results: Results) -> Iterator[tuple[str, WholeGraph]]:
    yield "generated", generated(stage.scale)
    try:
        real = graphs.mathoverflow()
    except Missing as reason:
        results.problems.append(str(reason))
        return
    # The rest of its edges are the stream.
    yield (
        "mathoverflow",
        _graph(real.seed_count, round(0.75 * min(stage.scale, 1) * real.edge_count), real.pairs),
    )


def _graph(vertices: int, edges: int, pairs: np.ndarray | None = None) -> WholeGraph:
    return WholeGraph({VERTEX: vertices}, {EDGE: (VERTEX, VERTEX)}, edges, WIDTH, pairs, inward=(0, 1))


def model(kind: str = "sage") -> Any:
    """Untrained, with the same weights each time."""
    if not all(map(find_spec, ("torch_geometric", "onnx", "onnxruntime"))):
        raise Missing("embeddings were left out, because the extra [pyg] is not installed")
    import torch
    import torch_geometric

    torch.set_num_threads(1)
    torch.manual_seed(0)
    options = {"heads": HEADS} if kind == "gat" else {}
    made = getattr(torch_geometric.nn, MODELS[kind])(WIDTH, WIDTH, LAYERS, **options)
    return made.eval().requires_grad_(False)


def model_file(folder: Path, kind: str = "sage") -> Path:
    if not (path := folder / f"{kind}.onnx").exists():
        made = model(kind)
        from helios.pyg import export_embedding

        export_embedding(made, _small_graph(folder).to_pyg(relations=[EDGE]), path)
    return path


def sampled_model_file(folder: Path) -> Path:
    """The same GraphSAGE, for `predict` on `TWO_HOPS`."""
    if not (path := folder / "sampled.onnx").exists():
        made = model()
        from helios.pyg import Loader, export_onnx

        export_onnx(made, Loader(_small_graph(folder), TWO_HOPS.name, range(64)), path)
    return path


def _small_graph(folder: Path) -> helios.Graph:
    small = replace(generated(0.001), has_query=True)
    (path := folder / "small.toml").write_text(small.toml())
    graph = helios.Graph(path)
    graph.set_vertices(VERTEX, np.arange(small.seed_count), features={"x": small.features(VERTEX)}, time=0)
    embedded.add(graph, small.live(small.edge_count))
    return graph


def outputs_of(kind: str, x: np.ndarray, src: Any, dst: Any) -> np.ndarray:
    """The stock model's own forward pass, in float64."""
    made = model(kind).double()
    import torch

    return made(torch.tensor(x, dtype=torch.float64), torch.tensor(np.stack([src, dst]))).numpy()


def expected_outputs(graph: WholeGraph, edges_held: int, kind: str = "sage") -> np.ndarray:
    edges = graph.live(edges_held)
    return outputs_of(kind, graph.features(VERTEX), edges.src, edges.dst)


def check_outputs(who: str, found: np.ndarray, expected: np.ndarray) -> None:
    worst = np.abs(found - expected).max()
    assert worst <= TOLERANCE * max(1, np.abs(expected).max()), f"{who} is {worst:.1e} from PyG's outputs"
