"""Finds the first operation of a model by which a vertex's row depends on anything but that vertex.

The model runs without its aggregations on a small graph, and on some of its rows in another order. Each result of
PyTorch must then have the same rows, or be the same constant.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import torch
from torch.overrides import TorchFunctionMode

from helios.models.program import Value
from helios.pyg.embedding.convs import Unsupported
from helios.pyg.embedding.shared_memory import SharedMemory, version_of
from helios.pyg.embedding.subject import Subject, Tensors, tensors_in
from helios.pyg.embedding.tracing import Run
from helios.pyg.whole import Origin

_TO_PYTHON = {"item", "tolist", "numpy", "__array__", "__bool__", "__int__", "__float__", "__index__"}
_TAKING_A_PATTERN = {"to", "type_as", "expand_as", "view_as", "reshape_as"}
_FEWEST_ROWS = 7
_VARIES = "what it does depends on the number of vertices or edges"
_MIXES = "mixes the rows of different vertices, as pooling or a normalization over the whole graph does"
_MISSES = (
    "reads a tensor that was changed in place through another one with the same memory, which the export "
    "cannot follow; assign the new values, as in x[:, 0] = x[:, 0].relu()"
)


class _Call(NamedTuple):
    layer: Any
    name: str
    read_shapes: list[Any]
    results: list[Any]
    reads_vertices: bool


def checked_run(subject: Subject, origin: Origin, x: dict[str, Any]) -> tuple[Run, dict[str, Any]]:
    """With a layer that calls each of PyTorch's functions. `x` has `rows_needed` rows of each type."""
    draws = torch.Generator().manual_seed(0)
    # No two types have the same ratio of the two runs' rows, so any axis that holds rows tells their type.
    counts = {vertex: 2 * (_FEWEST_ROWS + number) + 1 for number, vertex in enumerate(x)}
    every = {vertex: torch.arange(count) for vertex, count in counts.items()}
    some = {vertex: torch.randperm(count, generator=draws)[: count // 2] for vertex, count in counts.items()}
    whole, part = (_Watch(subject, origin, x, rows, counts) for rows in (every, some))
    if whole.is_refused:
        whole.outcome()
    picked = {counts[vertex]: rows for vertex, rows in some.items()}
    for first, second in zip(whole.calls, part.calls, strict=False):
        if (first.layer, first.name, len(first.results)) != (second.layer, second.name, len(second.results)):
            raise subject.refusal(_VARIES, first.layer)
        for results in zip(first.results, second.results, strict=True):
            if fault := _fault(first, first.read_shapes != second.read_shapes, *results, picked):
                raise subject.refusal(f"its call of {first.name.strip('_')} {fault}", first.layer)
    # Any other failure comes last, since it may only follow from a fault above.
    run, other = whole.outcome(), part.outcome()
    if run.outline != other.outline or len(whole.calls) != len(part.calls):
        raise subject.refusal(_VARIES, subject.model)
    return run, {call.name.strip("_"): call.layer for call in whole.calls}


def rows_needed(types: int) -> int:
    return 2 * (_FEWEST_ROWS + types)


class _Watch(TorchFunctionMode):
    """One run on some rows, with a record of PyTorch's results."""

    def __init__(
        self,
        subject: Subject,
        origin: Origin,
        x: dict[str, Any],
        rows: dict[str, Any],
        counts: dict[str, int],
    ) -> None:
        super().__init__()
        self._subject, self._rows, self._counts, self._is_watching = subject, rows, counts, True
        edges = sum(map(len, rows.values()))
        graph = Tensors(
            {vertex: x[vertex][own] for vertex, own in rows.items()},
            {key: torch.zeros(2, edges, dtype=torch.int64) for key, _ in origin.relations},
            {key: torch.ones(edges) for key, _ in origin.relations},
        )
        # By id. Holding the tensors keeps their ids from being used again.
        self._of_vertices = {id(own): own for own in graph.x.values()}
        self._of_edges = {id(own): own for own in (*graph.edge_index.values(), *graph.edge_weight.values())}
        self._given_edges = set(self._of_edges)
        self._memory = SharedMemory()
        self.calls: list[_Call] = []
        try:
            with self:
                self._outcome: Run | Exception = Run(subject, origin, graph, self._supply)
        except Exception as error:
            self._outcome = error

    @property
    def is_refused(self) -> bool:
        """Whether it was stopped for a known reason, and did not merely fail."""
        return isinstance(self._outcome, Exception) and isinstance(self._outcome.__cause__, Unsupported)

    def outcome(self) -> Run:
        if isinstance(self._outcome, Exception):
            raise self._outcome
        return self._outcome

    def __torch_function__(self, function: Any, _: Any, arguments: Any = (), keywords: Any = None) -> Any:
        keywords, name = keywords or {}, getattr(function, "__name__", "")
        if not self._is_watching:
            return function(*arguments, **keywords)
        read = list(tensors_in(arguments[:1] if name in _TAKING_A_PATTERN else [arguments, keywords]))
        reads_values = not (name.startswith("new_") or name.endswith("_like"))
        reads_vertices = reads_values and any(id(own) in self._of_vertices for own in read)
        edges = {own: own._version for own in read if id(own) in self._of_edges}
        if edges and reads_values and (reads_vertices or name in _TO_PYTHON):
            self._refuse(name, "uses edge_index or edge_weight outside a conv")
        if reads_vertices and name in _TO_PYTHON:
            self._refuse(name, "takes values out of PyTorch, where the export cannot follow them")
        if reads_vertices and name == "__getitem__" and self._caps_rows(*arguments):
            self._refuse(name, "picks rows by their number")
        if name == "__setitem__" and type(arguments[1]) is tuple and any(own is None for own in arguments[1]):
            self._refuse(name, "assigns to an index with None in it, which the export cannot follow")
        if name == "embedding" and not reads_vertices and read[0].dim() and self._has_rows(read[0]):
            self._refuse(name, "looks vertices up by their row number, which changes as the graph does")
        shapes, versions = [own.shape for own in read], list(map(version_of, read[:1]))
        result = function(*arguments, **keywords)
        if any(id(own) in self._given_edges and own._version != version for own, version in edges.items()):
            self._refuse(name, "edits edge_index or edge_weight")
        results = list(tensors_in(arguments[0] if name == "__setitem__" else result))
        if results and read:
            if name == "__setitem__":
                self._memory.note_assignment(*arguments)
            if reads_values and any(map(self._memory.misses_a_change, read)):
                self._refuse(name, _MISSES)
            self._memory.note_tensors([*read, *results])
            if [version_of(read[0])] != versions:
                self._memory.note_change(read[0], arguments[1] if name == "__setitem__" else ...)
        if edges or reads_vertices:
            (self._of_edges if edges else self._of_vertices).update({id(own): own for own in results})
        if results and not edges:
            copies = [(own.zero_() if "empty" in name else own).clone() for own in results]
            self.calls.append(_Call(self._subject.running, name, shapes, copies, reads_vertices))
        return result

    def _has_rows(self, tensor: Any) -> bool:
        return len(tensor) in map(len, self._rows.values())

    def _caps_rows(self, tensor: Any, index: Any) -> bool:
        """Such as `x[:1000]`, which changes nothing until the graph has grown."""
        first = index[0] if isinstance(index, tuple) and index else index
        bounds = (first.start, first.stop) if isinstance(first, slice) and self._has_rows(tensor) else ()
        return any(isinstance(bound, int) and abs(bound) > len(tensor) for bound in bounds)

    def _supply(self, name: str, value: Value) -> Any:
        self._is_watching = False
        draws = torch.Generator().manual_seed(int(name.rpartition(".")[2]))
        every = torch.rand(self._counts[value.vertex], value.width, generator=draws)
        supplied = every[self._rows[value.vertex]]
        self._of_vertices[id(supplied)], self._is_watching = supplied, True
        return supplied

    def _refuse(self, name: str, fault: str) -> NoReturn:
        raise self._subject.refusal(f"its call of {name.strip('_')} {fault}") from Unsupported(fault)


def _fault(call: _Call, reads_rows: bool, whole: Any, part: Any, picked: dict[int, Any]) -> str | None:
    """`picked` has the second run's rows, by the number of rows in the first."""
    if whole.shape == part.shape:
        if call.reads_vertices:
            return _MIXES
        return None if _agree(whole, part) else "is random, or depends on the number of vertices or edges"
    if not reads_rows and call.name in ("__getitem__", "narrow"):
        return "takes rows from a table of a fixed size"
    if any(_agree(rows, part) for rows in _picked_from(whole, part.shape, picked)):
        return None
    if "dropout" in call.name or "rand" in call.name:
        return "is random in evaluation mode"
    return (
        f"{_MIXES}, or depends on their number" if call.reads_vertices else "depends on a vertex's row number"
    )


def _picked_from(whole: Any, shape: Any, picked: dict[int, Any]) -> Iterator[Any]:
    """The second run's rows of a result, for each way in which an axis could hold them."""
    axes = [
        axis for axis, lengths in enumerate(zip(whole.shape, shape, strict=False)) if len(set(lengths)) > 1
    ]
    if whole.dim() != len(shape) or len(axes) > 1:
        return
    (axis,) = axes
    for count, rows in picked.items():
        if whole.shape[axis] * len(rows) == shape[axis] * count:
            yield whole.unflatten(axis, (count, -1)).index_select(axis, rows).reshape(shape)
            yield whole.unflatten(axis, (-1, count)).index_select(axis + 1, rows).reshape(shape)


def _agree(first: Any, second: Any) -> bool:
    """A matrix product rounds a row differently in another place."""
    first, second = (own.double().nan_to_num(0.0, 0.0, 0.0) for own in (first, second))
    return not first.numel() or bool((first - second).abs().max() <= 1e-4 * first.abs().max() + 1e-6)
