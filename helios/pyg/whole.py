"""The whole graph as PyG data, with a note of where it came from, which `export_embedding` reads."""

import zlib
from collections.abc import Iterator
from typing import Any

import msgspec
import torch
from msgspec import Struct
from torch_geometric.data import Data, HeteroData

from helios.errors import InvalidInput, NewerFormat
from helios.models import tensors
from helios.models.program import Relation
from helios.models.tensors import Features, check_features, graph_arrays, input_name, relation_of, types_in
from helios.pyg.convert import as_tensor, assemble, store_of
from helios.sample import Sample
from helios.schema.model import Schema

# PyG copies and pickles a private attribute with the data, and neither lists nor collates it.
_ATTRIBUTE = "_helios_origin"
_FORMAT = 1


class Origin(Struct):
    format: int
    relations: list[tuple[tensors.Relation, Relation | None]]
    """By PyG's name for each. An empty `self` relation has None."""
    features: dict[str, dict[str, str]]
    """As in a `Program`."""
    checksums: dict[str, str] = {}
    listed: dict[str, dict[str, tuple[str, ...]]] = {}
    """As in a `Program`."""

    def check_unchanged(self, data: Any, attributes: tuple[str, ...]) -> None:
        """The service gives a model the graph as it is, so a transform would be lost without a sign."""
        way_out = (
            "The service would not do the same. Train on and export the data as to_pyg gave it: scale features "
            "inside the model, and name 'rev_' relations to pass messages both ways"
        )
        if isinstance(data, HeteroData):
            known = {*self.features, *(key for key, _ in self.relations)}
            if changed := known ^ {*data.node_types, *data.edge_types}:
                raise InvalidInput(
                    f"{min(map(str, changed))} was added to the data or removed after to_pyg. {way_out}"
                )
        for name, checksum in self.checksums_of(data, attributes):
            if checksum != self.checksums[name]:
                raise InvalidInput(f"the data's {name} was changed after to_pyg. {way_out}")

    def checksums_of(self, data: Any, attributes: tuple[str, ...]) -> Iterator[tuple[str, str]]:
        for attribute in attributes:
            for key in self.features if attribute == "x" else dict(self.relations):
                name = input_name(*([key] if isinstance(key, str) else key), attribute)
                yield name, _checksum(getattr(store_of(data, key), attribute, None))


def whole_data(sample: Sample, relations: list[Relation], features: Features | None, schema: Schema) -> Any:
    """The sample has a hop for each of the relations."""
    if features is not None:
        check_features(features, types_in(sample), "the relations have")
    arrays = graph_arrays(sample, features)
    data = assemble(arrays, None, lambda _, array: array if array.dtype == object else as_tensor(array))
    del store_of(data, sample.seed_type).seed_index
    named = {
        relation_of(hop, schema.undirected): own for hop, own in zip(sample.hops, relations, strict=True)
    }
    origin = Origin(_FORMAT, [(key, named.get(key)) for key in arrays.relations], {})
    for name in sample.vertices:
        declared = schema.vertices[name].features
        chosen = declared if features is None else features.get(name, ())
        origin.features[name] = {feature: declared[feature].type_text for feature in chosen}
        if len(origin.features[name]) < len(chosen):
            raise InvalidInput(f"features[{name!r}] names a feature twice")
        if listed := {feature: declared[feature].values for feature in chosen if declared[feature].values}:
            origin.listed[name] = listed
    origin.checksums = dict(origin.checksums_of(data, ("x", "edge_index", "edge_weight")))
    # As text, so that a pickle names no class of ours.
    setattr(data, _ATTRIBUTE, msgspec.json.encode(origin).decode())
    return data


def origin_of(data: Any) -> Origin:
    if not isinstance(data, Data | HeteroData) or not hasattr(data, _ATTRIBUTE):
        raise InvalidInput(
            "the data must come from Graph.to_pyg, which records its relations and features. "
            "For a model of samples, use export_onnx"
        )
    fields = msgspec.json.decode(getattr(data, _ATTRIBUTE))
    if fields["format"] > _FORMAT:
        raise NewerFormat("the data", fields["format"], _FORMAT)
    return msgspec.convert(fields, Origin)


def _checksum(tensor: Any) -> str:
    """Neither the device nor a wider type changes it."""
    if not torch.is_tensor(tensor) or tensor.layout != torch.strided:
        return ""
    array = tensor.detach().to("cpu", torch.float32 if tensor.is_floating_point() else torch.int64)
    return f"{list(array.shape)} {zlib.crc32(array.contiguous().numpy().reshape(-1))}"
