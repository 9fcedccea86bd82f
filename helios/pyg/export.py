"""Writes a trained model as an ONNX file for the service, after checking that it gives the same numbers."""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import onnx
import torch

from helios.errors import HeliosError, InvalidInput
from helios.files.options import FilePath
from helios.graph_file import ModelEntry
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
from helios.pyg.loader import Loader, Samples
from helios.sample import Hop, Sample, Vertices

_CHECKED_SEEDS = 32


def export_onnx(model: Any, loader: Loader, path: FilePath) -> None:
    """Writes a trained model as an ONNX file that the service can run.

    The model is exported in evaluation mode. The file is written only if, on up to 32 of the loader's seeds,
    onnxruntime agrees with PyTorch and no seed's output depends on the other seeds.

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
        _Export(model, loader).write(draft)


class _Export:
    def __init__(self, model: Any, loader: Loader) -> None:
        self._model, self._loader = model, loader
        rows = np.linspace(0, loader._count - 1, min(loader._count, _CHECKED_SEEDS)).astype(np.int64)
        self._rows = rows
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

    def write(self, path: Path) -> None:
        failures = []
        # Each of PyTorch's exporters takes stock layers that the other cannot: max aggregation, and GATConv.
        for dynamo in (True, False):
            try:
                self._trace(path, dynamo)
                self._record(path)
                self._verify(path, self._cases)
            except Exception as error:
                failures.append(error)
            else:
                return self._verify_larger_batch(path)
        raise InvalidInput(f"the model cannot be exported to ONNX: {first_line(failures[0])}") from failures[
            0
        ]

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
        except (RuntimeError, LookupError, TypeError, ValueError, AttributeError) as error:
            raise InvalidInput(f"the model fails on the loader's seeds: {error}") from error
        return {name: output.detach().numpy() for name, output in outputs.items()}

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
        flat = FlatModel(self._model, self._graphs, list(self._inputs), list(arrays)).eval()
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

    def _record(self, path: Path) -> None:
        loader, file = self._loader, onnx.load(path)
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
        )
        file.metadata_props.add(key=METADATA_KEY, value=msgspec.json.encode(manifest).decode())
        onnx.save(file, path)

    def _verify_larger_batch(self, path: Path) -> None:
        """Models of PageRank samples pool, and tracing takes the number of pools that it saw for a constant."""
        if not any(graph.score_names for graph in self._graphs.values()):
            return
        rows = np.append(self._rows, 0)
        samples, inputs = self._loader._samples(rows, disjoint=True), self._loader._inputs_at(rows)
        case = ("a larger batch", samples, inputs, self._in_pytorch(samples, inputs))
        try:
            self._verify(path, [case])
        except HeliosError as error:
            raise InvalidInput(
                f"the exported model works for {len(self._rows)} seeds, but not for more. If it pools over "
                "batch, write it as forward(self, data), and give the pooling size=data.batch_size"
            ) from error

    def _verify(self, path: Path, cases: list[tuple[str, Samples, Arrays, Arrays]]) -> None:
        loader = self._loader
        served = Model("exported", ModelEntry(path, loader._queries), loader._schema, loader._plans)
        for what, samples, inputs, expected in cases:
            for name, output in served.run(samples, inputs).items():
                if (gap := gap_between(output, expected[name])) is not None:
                    raise HeliosError(f"for {what}, onnxruntime's {name} is {gap:.2g} away from PyTorch's")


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
