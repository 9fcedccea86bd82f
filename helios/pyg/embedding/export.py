"""Writes a model of the whole graph as a file for graph workers, after checking that it gives the same numbers."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch_geometric.data import HeteroData

from helios.errors import HeliosError, InvalidInput
from helios.files.options import FilePath
from helios.models.whole_graph import WholeGraphModel
from helios.pyg.convert import store_of
from helios.pyg.embedding import plain
from helios.pyg.embedding.cutting import file_of
from helios.pyg.embedding.rows import checked_run, rows_needed
from helios.pyg.embedding.subject import Subject, Tensors
from helios.pyg.embedding.tracing import traced
from helios.pyg.exporting import draft_of, gap_between
from helios.pyg.whole import Origin, origin_of

_DATA = "the data"
_ROWS_AT_ONCE = 8192
_Case = tuple[str, Tensors, int]
"""What a graph is called, the graph, and how many rows a stage gets at a time."""


def export_embedding(model: Any, data: Any, path: FilePath) -> None:
    """Writes a trained model as a file with which the service keeps every vertex's output up to date.

    Example:
        data = graph.to_pyg(relations=["Pays"])
        model = GraphSAGE(data.num_features, 64, num_layers=2)
        export_embedding(model, data, "risk.onnx")

    A copy of the model is exported, in evaluation mode. The file is written only if it agrees with PyTorch on
    `data` and on generated graphs.

    Args:
        model: A `torch.nn.Module` that is called as `model(x, edge_index)`, or with their dicts. It also gets
            `edge_weight` if its `forward` requires that. It returns one row a vertex, as a tensor or a dict by
            vertex type. docs/embeddings.md lists the layers that it may have.
        data: From `Graph.to_pyg`, with its `x` and edges unchanged. The file records its relations and features.
        path: The file to write. An existing one is replaced, in one step.

    Raises:
        InvalidInput: The model has a layer that cannot be exported or fails a check, the data is not as
            `to_pyg` gave it, or the file cannot be written.
    """
    if not isinstance(model, torch.nn.Module) or not isinstance(path, str | os.PathLike):
        raise InvalidInput("export_embedding takes a torch.nn.Module, the data from Graph.to_pyg and a path")
    origin = origin_of(data)
    with draft_of(path) as draft, torch.random.fork_rng([]), torch.inference_mode(False), torch.no_grad():
        subject = Subject(model, isinstance(data, HeteroData))
        origin.check_unchanged(data, ("x", "edge_index", *["edge_weight"] * len(subject.weights_argument)))
        draft.write_bytes(_checked_file(subject, origin, _tensors_of(data, origin, subject)))


def _checked_file(subject: Subject, origin: Origin, graph: Tensors) -> bytes:
    draws = torch.Generator().manual_seed(0)
    x = {vertex: _rows_like(graph, origin, vertex, rows_needed(len(graph.x)), draws) for vertex in graph.x}
    try:
        run, layers = checked_run(subject, origin, x)
    except InvalidInput as error:
        if table := subject.table_with([len(own) for own in graph.x.values()]):
            raise InvalidInput(
                f"{error}. {table} has a row for each vertex, and new ones would have none"
            ) from error
        raise
    content = file_of(traced(run, origin, layers), run.outline, origin)
    # Of a vertex's self-loops, GCNConv keeps the weight that is written last, and threads would race for that.
    with _one_thread() if any(each.kind == "last_loop" for each in run.outline.aggregates) else nullcontext():
        _check(content, subject, origin, [(_DATA, graph, _ROWS_AT_ONCE), *_generated(graph, origin, draws)])
    return content


def _check(content: bytes, subject: Subject, origin: Origin, cases: list[_Case]) -> None:
    for what, case, rows in cases:
        expected = _in_pytorch(subject, case, what)
        try:
            found = plain.outputs_of(WholeGraphModel(content), origin, case, rows)
        except HeliosError as error:
            raise InvalidInput(
                f"the exported model fails on {what}: {str(error).strip()}. If it needs the number of "
                "vertices, take that from x.size(0), since len(x) becomes a constant"
            ) from error
        for vertex, values in found.items():
            _compare(values, expected[vertex if vertex in expected else None], vertex, what)


@contextmanager
def _one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _tensors_of(data: Any, origin: Origin, subject: Subject) -> Tensors:
    x = {vertex: store_of(data, vertex).x.detach().to("cpu", torch.float32) for vertex in origin.features}
    graph = Tensors(x, {}, {})
    for key, _ in origin.relations:
        store = store_of(data, key)
        graph.edge_index[key] = store.edge_index.to("cpu", torch.int64)
        weights = store.edge_weight if subject.weights_argument else torch.ones(store.edge_index.size(1))
        graph.edge_weight[key] = weights.detach().to("cpu", torch.float32)
    return graph


def _rows_like(graph: Tensors, origin: Origin, vertex: str, count: int, draws: Any) -> Any:
    """Some of the data's rows, made to differ by so little that a category is still the same one."""
    x = graph.x[vertex]
    if not origin.features[vertex]:
        return torch.ones(count, 1)
    noise = torch.rand(count, x.size(1), generator=draws) / 2
    return x[torch.randint(len(x), (count,), generator=draws)] + noise if len(x) else noise


def _generated(graph: Tensors, origin: Origin, draws: Any) -> Iterator[_Case]:
    """They have parallel edges, several self-loops on a vertex, weights of 0 and isolated vertices."""
    counts = {
        vertex: 5 + number + (len(x) == 5 + number) for number, (vertex, x) in enumerate(graph.x.items())
    }
    x = {vertex: _rows_like(graph, origin, vertex, count + 2, draws) for vertex, count in counts.items()}
    full = Tensors(x, {}, {})
    for key, relation in origin.relations:
        drawn = torch.stack([torch.randint(counts[end], (12,), generator=draws) for end in (key[0], key[2])])
        edges = torch.cat([drawn, drawn[:, :3], torch.tensor([[0, 0, 1], [0, 0, 1]])], dim=1)
        weights = (2 * torch.rand(edges.size(1), generator=draws)).index_fill(0, torch.tensor([3, 17]), 0)
        kept = slice(None if relation else 0)
        full.edge_index[key], full.edge_weight[key] = edges[:, kept], weights[kept]
    yield "a generated graph", full, 1
    first = origin.relations[0][0]
    without = (
        full.edge_index | {first: torch.empty(2, 0, dtype=torch.int64)},
        full.edge_weight | {first: torch.empty(0)},
    )
    yield f"a generated graph without {first[1]} edges", Tensors(x, *without), 4


def _in_pytorch(subject: Subject, graph: Tensors, what: str) -> dict[str | None, np.ndarray]:
    """In float64 if the model allows it, since the service's sums over a hub are better than float32's."""

    def run(dtype: Any) -> dict[str | None, np.ndarray]:
        subject.model.to(dtype)
        x = {vertex: own.to(dtype, copy=True) for vertex, own in graph.x.items()}
        weights = {key: own.to(dtype) for key, own in graph.edge_weight.items()}
        outputs = subject(Tensors(x, graph.edge_index, weights), what)
        return {name: output.double().numpy() for name, output in outputs.items()}

    try:
        return run(torch.float64)
    except InvalidInput:
        return run(torch.float32)


def _compare(found: np.ndarray, expected: np.ndarray, vertex: str, what: str) -> None:
    is_finite = np.isfinite(expected)
    if what == _DATA and not is_finite.all():
        raise InvalidInput(f"on the data, the model's output for {vertex} holds NaN or infinity")
    if found.shape == expected.shape:  # a generated graph may leave the range that the model was made for
        found, expected = found[is_finite], expected[is_finite]
    if (gap := gap_between(found, expected)) is not None:
        raise InvalidInput(
            f"on {what}, the exported model's output for {vertex} is {gap:.2g} away from PyTorch's. "
            "If the model loses that much to float32's rounding, scale its features inside it"
        )
