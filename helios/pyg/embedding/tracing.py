"""Runs a model with its aggregations left out, and turns such a run into an ONNX model.

There each aggregate's output is one more input, and each of its inputs is one more output.
"""

import inspect
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import onnx
import torch

from helios.models.program import Aggregate, Attention, Relation, Value
from helios.models.tensors import Relation as Key
from helios.pyg.embedding import convs
from helios.pyg.embedding.convs import Unsupported
from helios.pyg.embedding.shared_memory import SLICES_AS_COPIES
from helios.pyg.embedding.subject import Subject, Tensors
from helios.pyg.exporting import OPSET, first_line, quietly
from helios.pyg.spelling import FOR_THE_TRACER, Spelling
from helios.pyg.whole import Origin


class Outline(NamedTuple):
    """What one run did. Its names are those of the ONNX model's inputs and outputs."""

    x: dict[str, str]
    aggregates: list[Aggregate]
    kept: list[str]
    outputs: dict[str, str]
    values: dict[str, Value]


class Run:
    """No two vertex types of the graph have the same number of rows, so that tells a tensor's type."""

    def __init__(self, subject: Subject, origin: Origin, graph: Tensors, supply: Callable[[str, Value], Any]):
        """`supply` gives what stands for an aggregate's output."""
        self.subject, self.graph, self.supply = subject, graph, supply
        self.relations = dict(origin.relations)
        self._types = {int(x.size(0)): vertex for vertex, x in graph.x.items()}
        self.outline = Outline({vertex: f"x.{vertex}" for vertex in graph.x}, [], [], {}, {})
        self.outline.values.update({f"x.{v}": Value(v, int(x.size(1))) for v, x in graph.x.items()})
        self.results: dict[str, Any] = {}
        with subject.replacing_convs(self._forward):
            outputs = subject(graph, "a graph of another size")
        for key, output in outputs.items():
            vertex = self._types.get(int(output.size(0)))
            if vertex is None or key not in (None, vertex):
                raise subject.refusal(f"its output does not have one row for each {key or 'vertex'}")
            self.outline.outputs[vertex] = self.named("output", output)

    def named(self, role: str, result: Any) -> str:
        name = f"{role}.{len(self.results)}"
        # A copy, since the model may go on to change it in place, as in `h += conv(h, edge_index)`.
        self.results[name] = result.clone() if result.dtype == torch.float32 else result.float()
        self.outline.values[name] = Value(self._types[int(result.size(0))], int(result.size(1)))
        return name

    def _forward(self, conv: Any, *arguments: Any, **keywords: Any) -> Any:
        try:
            convs.check_supported(conv)
            given = inspect.signature(type(conv).forward).bind(conv, *arguments, **keywords).arguments
            if isinstance(given["edge_index"], dict):
                raise Unsupported("it was given dicts, since the data has several relations; use to_hetero")
            key = next((k for k, own in self.graph.edge_index.items() if own is given["edge_index"]), None)
            if key is None:
                raise Unsupported(
                    "its edge_index is not the graph's own, and a model may not edit or make edges"
                )
            ends = given["x"] if isinstance(given["x"], tuple | list) else (given["x"], given["x"])
            for x, vertex in zip(ends, (key[0], key[2]), strict=True):
                if not torch.is_tensor(x) or x.dim() != 2 or self._types.get(int(x.size(0))) != vertex:
                    raise Unsupported(f"along {key[1]}, its x is not a matrix with one row for each {vertex}")
            return convs.forward(conv, _Edges(self, key), ends[0], ends[1], given)
        except Unsupported as error:
            raise self.subject.refusal(str(error), conv) from error


class _Edges:
    def __init__(self, run: Run, key: Key) -> None:
        self._run, self._key, self.joins_one_type = run, key, key[0] == key[2]
        self._relation: Relation | None = run.relations[key]

    def aggregate(self, kind: str, message: Any, weighted: bool = False, skips_loops: bool = False) -> Any:
        return self._output(kind, message, int(message.size(1)), weighted=weighted, skips_loops=skips_loops)

    def attend(self, message: Any, target_scores: Any, negative_slope: float, adds_loop: bool) -> Any:
        heads = int(target_scores.size(1))
        width = int(message.size(1)) - heads
        if self._relation is None and adds_loop:
            return message[:, :width]
        attention = Attention(
            heads, self._run.named("scores", target_scores), float(negative_slope), adds_loop
        )
        return self._output("attention", message, width, skips_loops=adds_loop, attention=attention)

    def ones(self) -> Any:
        x = self._run.graph.x[self._key[0]]
        return x.new_ones(x.size(0), 1)

    def keep(self, value: Any) -> Any:
        self._run.outline.kept.append(self._run.named("kept", value))
        return value

    def are_weights(self, given: Any) -> bool:
        if given is not None and given is not self._run.graph.edge_weight[self._key]:
            raise Unsupported(
                "its edge_weight is not the graph's own, and a model may not edit or make weights"
            )
        return given is not None

    def _output(self, kind: Any, message: Any, width: int, **options: Any) -> Any:
        run, target = self._run, self._key[2]
        if self._relation is None:  # the `self` relation, which never has an edge
            return run.graph.x[target].new_zeros(run.graph.x[target].size(0), width)
        name = f"aggregate.{len(run.outline.aggregates)}"
        run.outline.aggregates.append(
            Aggregate(name, self._relation, kind, run.named("message", message), **options)
        )
        run.outline.values[name] = Value(target, width)
        return run.supply(name, run.outline.values[name])


class _Flat(torch.nn.Module):
    """The model is no child of it, so that the exporter sees only the weights that are used."""

    def __init__(self, run: Run, origin: Origin, names: list[str]) -> None:
        super().__init__()
        self._run, self._origin, self._names = run, origin, names

    def forward(self, *tensors: Any) -> tuple[Any, ...]:
        first, given = self._run, dict(zip(self._names, tensors, strict=True))
        graph = first.graph._replace(
            x={vertex: given[name].clone() for vertex, name in first.outline.x.items()}
        )
        with Spelling({**FOR_THE_TRACER, **SLICES_AS_COPIES}):
            return tuple(
                Run(first.subject, self._origin, graph, lambda name, _: given[name]).results.values()
            )


def traced(run: Run, origin: Origin, layers: dict[str, Any]) -> Any:
    """The same run as an ONNX model, by PyTorch's tracing exporter. The newer one takes seconds.

    `layers` has a layer that calls each of PyTorch's functions, for the error.
    """
    outline = run.outline
    examples = {name: run.graph.x[vertex] for vertex, name in outline.x.items()}
    examples |= {
        each.output: run.supply(each.output, outline.values[each.output]) for each in outline.aggregates
    }
    with tempfile.TemporaryDirectory() as folder, quietly():
        path = Path(folder, "traced.onnx")
        try:
            torch.onnx.export(
                _Flat(run, origin, list(examples)).eval(),
                tuple(examples.values()),
                str(path),
                input_names=list(examples),
                output_names=list(run.results),
                dynamic_axes={name: {0: outline.values[name].vertex} for name in examples},
                opset_version=OPSET,
                dynamo=False,
            )
        except Exception as error:
            reason = first_line(error)
            named = re.search(r"aten::(\w+)", reason)
            layer = layers.get(named[1] if named else "", run.subject.model)
            raise run.subject.refusal(f"PyTorch cannot write it as ONNX: {reason}", layer) from error
        return onnx.load(path)
