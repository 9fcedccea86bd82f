"""An exported model, checked against its queries and run by onnxruntime. It never imports PyTorch."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from helios.errors import (
    BadValue,
    Conflict,
    HeliosError,
    InvalidInput,
    MissingExtra,
    shown,
    suggest,
)
from helios.graph_file import ModelEntry
from helios.models.categories import as_in_training, categories_read, check_categories
from helios.models.id_ranges import check_failure, check_gaps, check_ids
from helios.models.manifest import METADATA_KEY, Column, read_manifest
from helios.models.sessions import open_session, require_onnxruntime
from helios.models.tensors import Arrays, graph_arrays, input_name
from helios.query.model import Hop as PlannedHop
from helios.query.model import Plan, Way
from helios.sample import Hop, Sample, Vertices
from helios.schema.model import Feature, Schema
from helios.updates.columns import as_values, feature_column

NO_SUCH_FILE = "there is no such file; a relative path starts at the graph file's folder"
_ONNX_TYPES = {
    "tensor(float)": "float32",
    "tensor(float16)": "float16",
    "tensor(int64)": "int64",
    "tensor(bool)": "bool",
}


class Upload(NamedTuple):
    """A file that came over the network, so it may refer to no other."""

    content: bytes
    queries: Mapping[str | None, str]


@contextmanager
def naming_model(name: str, path: Path | None) -> Iterator[None]:
    try:
        yield
    except MissingExtra:
        raise
    except HeliosError as error:
        error.args = (f"the model {name!r}{f' ({path})' if path else ''} cannot be used: {error}",)
        raise


class Model:
    """Threads may share one."""

    def __init__(
        self, name: str, source: ModelEntry | Upload, schema: Schema, plans: Mapping[str, Plan]
    ) -> None:
        self.name, self.queries = name, dict(source.queries)
        with naming_model(name, source.path if isinstance(source, ModelEntry) else None):
            self._session = _open(source)
            metadata = self._session.get_modelmeta().custom_metadata_map
            if METADATA_KEY not in metadata:
                raise InvalidInput("it does not record its query; write it with helios.pyg.export_onnx")
            self._manifest = read_manifest(metadata[METADATA_KEY])
            self._manifest.check_fit(self.queries, schema, plans)
            self._wanted = [wanted.name for wanted in self._session.get_inputs()]
            self._check_arrays(schema, plans)

    @property
    def outputs(self) -> Mapping[str, Column]:
        return self._manifest.outputs

    def try_out(self, schema: Schema, plans: Mapping[str, Plan]) -> None:
        """Runs it for a seed with no neighbors, as its export did. No ID is sure to suit a model that reads IDs."""
        if not any(name.endswith(".n_id") for name in self._wanted):
            samples = {role: _lone_seed(plans[query], schema) for role, query in self.queries.items()}
            inputs = self._manifest.inputs.items()
            self.run(samples, {name: np.ones((1, *column.shape), column.dtype) for name, column in inputs})

    def check_inputs(self, inputs: Mapping[str, Any], rows: int) -> Arrays:
        """A request's extra inputs, as the arrays that `run` takes."""
        known = self._manifest.inputs
        if not isinstance(inputs, Mapping):
            raise InvalidInput(f"inputs must map each name to one value a seed, not be {shown(inputs)}")
        for name in inputs:
            if name not in known:
                raise InvalidInput(
                    f"the model {self.name!r} has no input {shown(name)}; {suggest(str(name), known)}"
                )
        for name in known:
            if name not in inputs:
                raise InvalidInput(f"the model {self.name!r} needs inputs.{name}, with one value a seed")
        return {name: _input_column(name, inputs[name], c.dtype, c.shape, rows) for name, c in known.items()}

    def run(self, samples: Mapping[str | None, Sample], inputs: Mapping[str, np.ndarray]) -> Arrays:
        """One row a seed, from each role's disjoint sample and inputs that `check_inputs` gave."""
        outputs = self._manifest.outputs
        rows = len(next(iter(samples.values())).seed_index)
        if not rows:
            return {name: np.empty((0, *column.shape), column.dtype) for name, column in outputs.items()}
        tensors = self.tensors(samples, inputs)
        try:
            results = self._session.run(None, tensors)
        except Exception as error:  # onnxruntime's exceptions have no base of their own
            again = partial(self._session.run, None)
            check_gaps(self.name, self._manifest.id_ranges, samples, tensors, again)
            check_failure(self.name, error, samples, tensors, again)
            raise HeliosError(f"the model {self.name!r} failed: {error}") from None
        for name, result in zip(outputs, results, strict=True):
            if result.shape[:1] != (rows,):
                raise HeliosError(
                    f"the model {self.name!r} gave {name} the shape {result.shape} for {rows} seeds"
                )
        return dict(zip(outputs, results, strict=True))

    def tensors(self, samples: Mapping[str | None, Sample], inputs: Mapping[str, np.ndarray]) -> Arrays:
        """The file's inputs, by their ONNX names. A vertex that the model has no row for is refused."""
        check_ids(self.name, self._manifest.id_ranges, samples)
        arrays = self._arrays(samples) | {input_name("inputs", name): array for name, array in inputs.items()}
        return {name: np.ascontiguousarray(arrays[name]) for name in self._wanted}

    def _arrays(self, samples: Mapping[str | None, Sample]) -> Arrays:
        arrays: Arrays = {}
        for role in self._manifest.roles:
            sample = as_in_training(samples[role.name], self._manifest.categories)
            graph = graph_arrays(
                sample, self._manifest.features, role.score_names, self._manifest.repeats_edges
            )
            arrays |= graph.by_name(role.name)
        return arrays

    def _check_arrays(self, schema: Schema, plans: Mapping[str, Plan]) -> None:
        """Covers what the model reads by its own name: single features, and IDs."""
        samples = {role: empty_sample(plans[query], schema) for role, query in self.queries.items()}
        declared = categories_read(samples, self._manifest.features, self._wanted, schema)
        check_categories(self._manifest.categories, declared)
        offered = self._arrays(samples)
        extra = {input_name("inputs", name) for name in self._manifest.inputs}
        for wanted in self._session.get_inputs():
            if wanted.name in extra:
                continue
            takes = _type_text(_ONNX_TYPES.get(wanted.type, wanted.type), wanted.shape[1:])
            if (array := offered.get(wanted.name)) is None:
                raise Conflict(
                    f"it takes {wanted.name} as {takes}, which this graph does not have as numbers"
                )
            has = _type_text(array.dtype.name, array.shape[1:])
            if takes != has and not wanted.name.endswith(".edge_index"):
                raise Conflict(f"it takes {wanted.name} as {takes}, and the graph file declares {has}")


def empty_sample(plan: Plan, schema: Schema) -> Sample:
    """A disjoint sample of no seeds, in which every array still has its type and width."""

    def ids(kind: str | None) -> Any:
        return kind and np.empty(0, object if kind == "string" else np.int64)

    def columns(features: Mapping[str, Feature]) -> Arrays:
        return {name: np.empty((0, *feature.shape), feature.dtype) for name, feature in features.items()}

    def masks(features: Mapping[str, Feature]) -> Arrays:
        return {name: np.empty(0, bool) for name in features}

    none = np.empty(0, np.int64)
    kinds = [schema.vertices[name] for name in plan.types]
    score = np.empty(0, np.float32) if plan.traversal else None
    vertices = {
        kind.name: Vertices(ids(kind.id), columns(kind.features), masks(kind.features), none, score)
        for kind in kinds
    }
    steps: Sequence[PlannedHop | Way] = plan.traversal.ways if plan.traversal else plan.hops
    hops = [
        Hop(
            *(hop.edge, hop.direction, getattr(hop, "parent", None), hop.center_type, hop.neighbor_type),
            *(none, none, none, np.empty(0, np.float32)),
            features=columns(schema.edges[hop.edge].features),
            id=ids(schema.edges[hop.edge].id),
            present=masks(schema.edges[hop.edge].features),
        )
        for hop in steps
    ]
    undirected = schema.undirected
    return Sample("", plan.seed_type, none, 0, vertices, hops, undirected)


def _lone_seed(plan: Plan, schema: Schema) -> Sample:
    sample, zero = empty_sample(plan, schema), np.zeros(1, np.int64)
    empty = sample.vertices[plan.seed_type]
    features = {name: np.zeros((1, *each.shape[1:]), each.dtype) for name, each in empty.features.items()}
    present = {name: np.zeros(1, bool) for name in features}
    score = np.ones(1, np.float32) if plan.traversal else None
    vertices = sample.vertices | {
        plan.seed_type: Vertices(zero.astype(empty.id.dtype), features, present, zero, score)
    }
    return Sample("", plan.seed_type, zero, 0, vertices, sample.hops, schema.undirected)


def _open(source: ModelEntry | Upload) -> Any:
    require_onnxruntime()
    if isinstance(source, Upload):
        return open_session(source.content)
    if not source.content and not source.path.is_file():
        raise InvalidInput(NO_SUCH_FILE)
    return open_session(source.content or source.path, trusted=True)


def _input_column(name: str, values: Any, dtype: Any, shape: tuple[int, ...], rows: int) -> np.ndarray:
    place = f"inputs.{name}"
    values = as_values(values, place)
    if len(values) != rows:
        raise InvalidInput(f"{place} has {len(values)} rows for {rows} seeds")
    try:
        column = feature_column(values, Feature(name, dtype, shape, 0), rows)
    except BadValue as error:
        raise BadValue(place, error.row, error.reason) from None
    if not column.present.all():
        raise BadValue(place, int(column.present.argmin()), "the value is missing")
    return column.values


def _type_text(dtype: str, shape: Any) -> str:
    return dtype + "".join(f"[{size}]" for size in shape)
