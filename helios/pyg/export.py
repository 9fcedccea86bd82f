"""Writes a trained model as an ONNX file for the service, after checking that it gives the same numbers."""

import contextlib
import copy
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import onnx
import torch

from helios.errors import HeliosError, InvalidInput
from helios.files.options import FilePath
from helios.graph_file import ModelEntry
from helios.models.categories import Category, categories_read, with_number
from helios.models.id_ranges import WAY_OUT
from helios.models.manifest import (
    METADATA_KEY,
    SAMPLES_FORMAT,
    Column,
    Manifest,
    Role,
    fingerprint,
    kind_named,
)
from helios.models.model import Model
from helios.models.tensors import Arrays, graph_arrays, input_name
from helios.pyg.calling import FlatModel, call
from helios.pyg.convert import as_tensor, converted
from helios.pyg.exporting import OPSET, draft_of, first_line, gap_between, names_read, quietly
from helios.pyg.id_tables import id_ranges
from helios.pyg.loader import Loader, Samples
from helios.pyg.traceable import allow_empty_rows, suits_the_tracer, traceable
from helios.sample import Hop, Sample, Vertices

_CHECKED_SEEDS = 32
_LARGER = "a larger batch"
_SIZES_HINT = (
    ". The trace may have kept a size as a constant: use x.size(0) and not len(x) or int(...), and tell a "
    "layer that takes batch the number of seeds, which is data.batch_size"
)
_LACKING = re.compile(
    r"Exporting the operator '\w+::(\w+)'|No ONNX function found for <OpOverload\(op='\w+\.(\w+)"
)


def export_onnx(model: Any, loader: Loader, path: FilePath) -> None:
    """Writes a trained model as an ONNX file that the service can run.

    The model is exported in evaluation mode. The file is written only if, on up to 32 of the loader's seeds,
    onnxruntime agrees with PyTorch and no seed's output depends on the other seeds. It warns if the model
    looks vertex IDs up in a table, since the service then refuses a sample with a vertex that is not in it.
    It also warns if the model fails on a number that one of its categories can have.

    Args:
        model: A `torch.nn.Module` whose `forward` takes `(x, edge_index)`, a whole batch, or one batch for
            each role of a pair. docs/models.md lists every form.
        loader: A `Loader` with at least two seeds, usually the one used in training. The file records its
            queries, features and inputs.
        path: The file to write. An existing one is replaced.

    Raises:
        InvalidInput: The model cannot be exported or fails a check, or the file cannot be written.
    """
    if not isinstance(model, torch.nn.Module) or not isinstance(loader, Loader):
        raise InvalidInput("export_onnx takes a torch.nn.Module, a helios.pyg.Loader and a path")
    if loader._count < 2:
        raise InvalidInput("export_onnx checks the model on the loader's seeds, so it needs at least two")
    with draft_of(path) as draft, _evaluating(model):
        export = _Export(model, loader)
        doubts = list(export.doubts(export.write(draft)))
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)


class _Export:
    def __init__(self, model: Any, loader: Loader) -> None:
        self._model, self._loader = model, loader
        rows = np.linspace(0, loader._count - 1, min(loader._count, _CHECKED_SEEDS)).astype(np.int64)
        self._samples, self._inputs = loader._samples(rows, disjoint=True), loader._inputs_at(rows)
        self._graphs = {role: graph_arrays(s, loader._features) for role, s in self._samples.items()}
        self._expected = self._in_pytorch(self._samples, self._inputs)
        for name, output in self._expected.items():
            if len(output) != len(rows):
                raise InvalidInput(f"the model's {name} has {len(output)} rows for {len(rows)} seeds")
            if not np.isfinite(output).all():
                raise InvalidInput(f"the model's {name} holds NaN or infinity")
        self._cases = [("a batch", self._samples, self._inputs, self._expected)]
        # Cut from the batch, not sampled again: a live graph may have changed since.
        for row in (0, len(rows) // 2, len(rows) - 1):
            self._add_case("one seed", row, with_edges=True)
            for name, alone in self._cases[-1][3].items():
                if (gap := gap_between(alone, self._expected[name][row : row + 1])) is not None:
                    raise InvalidInput(
                        f"a seed's {name} depends on the other seeds in its batch (by {gap:.2g}). Look for a "
                        "normalization or pooling over the whole batch, or randomness in evaluation mode"
                    )
        self._add_case("a seed without neighbors", 0, with_edges=False)
        self._lone_seed = self._cases[-1][1:3]
        # A trace can take the number of seeds, or of a type's rows, for a constant.
        rows = np.append(rows, 0)
        samples, inputs = loader._samples(rows, disjoint=True), loader._inputs_at(rows)
        self._cases.append((_LARGER, samples, inputs, self._in_pytorch(samples, inputs)))

    def write(self, path: Path) -> Manifest:
        failures = []
        # Each of PyTorch's exporters takes models that the other cannot.
        for dynamo in (False, True) if suits_the_tracer(self._model) else (True, False):
            try:
                self._trace(path, dynamo)
                manifest = self._record(path, dynamo)
                self._verify(path)
            except Exception as error:
                if type(error) is InvalidInput:
                    raise
                failures.append(error)
            else:
                return manifest
        reason, cause = _plainest(failures)
        raise InvalidInput(f"the model cannot be exported to ONNX: {reason}") from cause

    def doubts(self, manifest: Manifest) -> Iterator[str]:
        """The samples on which the service will fail, though the loader's seeds had none of them."""
        if ranges := dict.fromkeys(map(str, manifest.id_ranges)):
            yield (
                f"the model has rows only for {' and '.join(ranges)}, so the service "
                f"will refuse a prediction that needs any other vertex's row. {WAY_OUT}"
            )
        for category in manifest.categories:
            last = category.buckets or len(category.values)
            if failing := [number for number in (0, last) if self._fails_with(category, number)]:
                yield (
                    f"the model fails where {category.place} is {failing[0]}, and so will such a prediction. "
                    f"That category's numbers go from 0 to {last}, so an Embedding needs {last + 1} rows"
                )

    def _fails_with(self, category: Category, number: int) -> bool:
        samples = {role: with_number(own, category.place, number) for role, own in self._samples.items()}
        try:
            self._in_pytorch(samples, self._inputs)
        except InvalidInput:
            return True
        return False

    def _add_case(self, what: str, row: int, with_edges: bool) -> None:
        samples = {role: _one_seed(sample, row, with_edges) for role, sample in self._samples.items()}
        inputs = {name: values[row : row + 1] for name, values in self._inputs.items()}
        self._cases.append((what, samples, inputs, self._in_pytorch(samples, inputs)))

    def _in_pytorch(self, samples: Samples, inputs: Arrays) -> Arrays:
        graphs = {role: converted(copy.deepcopy(s), self._loader._features) for role, s in samples.items()}
        seed_types = {role: sample.seed_type for role, sample in samples.items()}
        tensors = {name: torch.tensor(values) for name, values in inputs.items()}
        try:
            outputs = call(self._model, graphs, seed_types, tensors)
        except (RuntimeError, LookupError, TypeError, ValueError, AttributeError, AssertionError) as error:
            reason = first_line(error) or type(error).__name__
            raise InvalidInput(
                f"the model fails on the loader's seeds: {reason}{self._hint(reason)}"
            ) from error
        return {name: output.detach().numpy() for name, output in outputs.items()}

    def _hint(self, reason: str) -> str:
        if "index out of range in self" in reason:
            return ". An Embedding has no row for one of their IDs or categories"
        if "no attribute 'seed_time" in reason:
            return ". A served model gets no seed_time, so give the loader the times in inputs too, and read those"
        if not re.search(r"shape|size", reason):
            return ""
        widths = [
            f"{name}.x has width {own['x'].shape[1]} ({', '.join(self._loader._features.get(name) or ['ones'])})"
            for graph in self._graphs.values()
            for name, own in graph.vertices.items()
        ] + [f"the input {name} has the shape {list(own.shape)}" for name, own in self._inputs.items()]
        return f". From this loader, {' and '.join(dict.fromkeys(widths))}"

    def _trace(self, path: Path, dynamo: bool) -> None:
        arrays = {input_name("inputs", name): values for name, values in self._inputs.items()}
        for role, graph in self._graphs.items():
            arrays |= graph.by_name(role)
        axes = {name: int(name.endswith(".edge_index")) for name in arrays}
        examples = tuple(as_tensor(_at_least_two(array, axes[name])) for name, array in arrays.items())
        options: dict[str, Any] = {
            "dynamic_axes": {name: {axis: f"{name}.rows"} for name, axis in axes.items()}
        }
        if dynamo:
            shapes = tuple({axis: torch.export.Dim.DYNAMIC} for axis in axes.values())
            options = {"dynamic_shapes": (shapes,), "external_data": False, "verbose": False}
        flat = FlatModel(
            self._model, self._graphs, list(self._inputs), list(arrays), partial(traceable, dynamo)
        ).eval()
        with quietly():
            torch.onnx.export(
                flat,
                examples,
                str(path),
                input_names=list(arrays),
                output_names=[input_name("outputs", name) for name in self._expected],
                opset_version=OPSET,
                dynamo=dynamo,
                **options,
            )

    def _record(self, path: Path, dynamo: bool) -> Manifest:
        loader, file = self._loader, onnx.load(path)
        if not dynamo:
            allow_empty_rows(file.graph)
        # What the model never reads must not tie it to the graph file.
        read = set(names_read(file.graph))
        for unread in [given for given in file.graph.input if given.name not in read]:
            file.graph.input.remove(unread)
        for node in file.graph.node:
            del node.metadata_props[:]  # stack traces, with the paths of this machine
        schema = loader._schema
        roles = [
            Role(role, fingerprint(loader._plans[name], schema), self._graphs[role].score_names)
            for role, name in loader._queries.items()
        ]
        manifest = Manifest(
            format=SAMPLES_FORMAT,
            roles=roles,
            features=loader._features,
            feature_types={
                kind: {name: kind_named(schema, kind).features[name].type_text for name in names}
                for kind, names in loader._features.items()
            },
            inputs={name: Column(a.dtype.name, a.shape[1:]) for name, a in self._inputs.items()},
            outputs={name: Column(a.dtype.name, a.shape[1:]) for name, a in self._expected.items()},
            categories=categories_read(self._samples, loader._features, read, schema),
            id_ranges=id_ranges(
                self._model, loader._features, read, (self._samples, self._inputs), self._lone_seed
            ),
        )
        file.metadata_props.add(key=METADATA_KEY, value=msgspec.json.encode(manifest).decode())
        onnx.save(file, path)
        return manifest

    def _verify(self, path: Path) -> None:
        loader = self._loader
        try:
            served = Model("exported", ModelEntry(path, loader._queries), loader._schema, loader._plans)
        except HeliosError as error:
            raise HeliosError(str(error).partition("cannot be used: ")[2] or str(error)) from error
        for what, samples, inputs, expected in self._cases:
            hint = _SIZES_HINT if what == _LARGER else ""
            try:
                outputs = served.run(samples, inputs)
            except HeliosError as error:
                raise HeliosError(f"for {what}, {first_line(error)}{hint}") from None
            for name, output in outputs.items():
                if (gap := gap_between(output, expected[name])) is not None:
                    raise HeliosError(
                        f"for {what}, onnxruntime's {name} is {gap:.2g} away from PyTorch's{hint}"
                    )


def _plainest(failures: list[Exception]) -> tuple[str, Exception]:
    """The exporters' own errors are long, and mostly about their insides."""
    for error in failures:
        if lacking := re.search(r"Could not find an implementation for (\w+)", str(error)):
            return f"onnxruntime lacks the operator {lacking[1]} for its type of tensor; try float32", error
        if isinstance(error, HeliosError):
            return str(error), error
    for error in failures:
        if lacking := _LACKING.search(str(error)):
            name = lacking[1] or lacking[2]
            return (
                f"PyTorch cannot write its operator {name} as ONNX; compute that with other operators",
                error,
            )
    return first_line(failures[0]), failures[0]


def _at_least_two(array: np.ndarray, axis: int) -> np.ndarray:
    """The exporter takes a length of 0 or 1 for a constant. Zeros are valid as rows and as indexes."""
    padding = [(0, max(0, 2 - length) * (number == axis)) for number, length in enumerate(array.shape)]
    return np.pad(array, padding)


def _one_seed(sample: Sample, row: int, with_edges: bool) -> Sample:
    """One seed's part of a disjoint sample."""
    kept = {name: np.asarray(found.batch == row) for name, found in sample.vertices.items()}
    if not with_edges:
        kept = {name: (np.arange(len(own)) == row) & (name == sample.seed_type) for name, own in kept.items()}

    def vertices(found: Vertices, own: np.ndarray) -> Vertices:
        features = {name: values[own] for name, values in found.features.items()}
        score = None if found.score is None else found.score[own]
        present = {name: values[own] for name, values in found.present.items()}
        return Vertices(found.id[own], features, present, np.zeros(own.sum(), np.int64), score)

    def edges(hop: Hop) -> Hop:
        own = kept[hop.center_type][hop.center] & with_edges
        return replace(
            hop,
            center=np.cumsum(kept[hop.center_type])[hop.center[own]] - 1,
            neighbor=np.cumsum(kept[hop.neighbor_type])[hop.neighbor[own]] - 1,
            time_us=hop.time_us[own],
            weight=hop.weight[own],
            features={name: values[own] for name, values in hop.features.items()},
            present={name: values[own] for name, values in hop.present.items()},
            id=None if hop.id is None else hop.id[own],
        )

    return replace(
        sample,
        seed_index=np.zeros(1, np.int64),
        vertices={name: vertices(found, kept[name]) for name, found in sample.vertices.items()},
        hops=list(map(edges, sample.hops)),
    )


@contextlib.contextmanager
def _evaluating(model: Any) -> Iterator[None]:
    """On the CPU and in evaluation mode, then back as it was."""
    modes = {module: module.training for module in model.modules()}
    device = next((parameter.device for parameter in model.parameters()), "cpu")
    try:
        model.cpu().eval()
        with torch.no_grad():
            yield
    finally:
        model.to(device)
        for module, training in modes.items():
            module.training = training
