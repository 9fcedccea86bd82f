"""A sample as the arrays that a GNN takes. Training and serving both get them here, so they cannot differ."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from helios.errors import InvalidInput, shown, suggest
from helios.sample import Hop, Sample

Features = Mapping[str, Sequence[str]]
Relation = tuple[str, str, str]
Arrays = dict[str, np.ndarray]

# A feature with one of these names is kept under that name with a "_" after it.
_TAKEN = frozenset(
    {"x", "y", "n_id", "batch", "batch_size", "seed_index", "input_id", "inputs", "num_nodes", "num_edges"}
    | {
        "edge_index",
        "edge_attr",
        "edge_weight",
        "edge_time_us",
        "e_id",
        "num_sampled_nodes",
        "num_sampled_edges",
    }
)


@dataclass(frozen=True)
class GraphArrays:
    seed_type: str
    seed_index: np.ndarray
    vertices: dict[str, Arrays]
    relations: dict[Relation, Arrays]
    score_names: dict[str, str]
    """What each vertex type's PageRank scores are called. Empty for a sample of hops."""

    @property
    def is_homogeneous(self) -> bool:
        """Whether it becomes a `Data`, in which vertices and edges share their names."""
        return len(self.vertices) == len(self.relations) == 1

    def by_name(self, role: str | None) -> Arrays:
        """Every numeric array, under the name that it has as an ONNX input."""
        named = {input_name(role, "seed_index"): self.seed_index}
        for vertex, arrays in self.vertices.items():
            named |= {input_name(role, vertex, key): array for key, array in arrays.items()}
        for relation, arrays in self.relations.items():
            named |= {input_name(role, *relation, key): array for key, array in arrays.items()}
        return {name: array for name, array in named.items() if array.dtype != object}


def input_name(*parts: str | None) -> str:
    return ".".join(filter(None, parts))


def attribute_of(feature: str, taken: Collection[str] = ()) -> str:
    return f"{feature}_" if feature in _TAKEN or feature in taken else feature


def relation_of(hop: Hop, undirected: Collection[str]) -> Relation:
    """Messages flow from the neighbor to the center, which is against a directed edge followed outward."""
    against = hop.direction == "out" and hop.edge not in undirected
    return hop.neighbor_type, f"rev_{hop.edge}" if against else hop.edge, hop.center_type


def types_in(sample: Sample) -> dict[str, Arrays]:
    """The features of each vertex and edge type. Where both have one name, it means the vertex type."""
    return {hop.edge: hop.features for hop in sample.hops} | {
        n: v.features for n, v in sample.vertices.items()
    }


def check_features(
    features: Features, known: Mapping[str, Collection[str]], owner: str = "the query has"
) -> None:
    if not isinstance(features, Mapping):
        raise InvalidInput(f"features must map each type to a list of its features, not be {shown(features)}")
    for kind, names in features.items():
        if kind not in known:
            raise InvalidInput(f"features: {owner} no type {shown(kind)}; {suggest(str(kind), known)}")
        if not isinstance(names, list | tuple):
            raise InvalidInput(f"features[{kind!r}] must be a list of names, not {shown(names)}")
        for name in names:
            if not isinstance(name, str) or name not in known[kind]:
                raise InvalidInput(f"{kind} has no feature {shown(name)}; {suggest(str(name), known[kind])}")


def graph_arrays(
    sample: Sample,
    features: Features | None,
    score_names: Mapping[str, str] | None = None,
    repeats_edges: bool = False,
) -> GraphArrays:
    """Takes `features` as checked. It may name types that this sample lacks.

    `score_names` are an exported model's. They outrank features that have taken those names since.
    """
    vertices = {}
    for name, found in sample.vertices.items():
        chosen = found.features if features is None else features.get(name, ())
        x = x_of([found.features[f] for f in chosen], len(found.id))
        vertices[name] = {"x": x, "n_id": found.id} | {attribute_of(f): a for f, a in found.features.items()}
        if found.batch is not None:
            vertices[name]["batch"] = found.batch.astype(np.int64, copy=False)

    hops_by_relation: dict[Relation, list[Hop]] = {}
    for hop in sample.hops:
        hops_by_relation.setdefault(relation_of(hop, sample._undirected), []).append(hop)
    relations = {key: _edge_arrays(sample, hops, features) for key, hops in hops_by_relation.items()}
    for name in vertices:
        if not any(hop.center_type == name for hop in sample.hops):
            relations[name, "self", name] = {
                "edge_index": np.empty((2, 0), np.int64),
                "edge_weight": np.empty(0, np.float32),
                "edge_time_us": np.empty(0, np.int64),
            }
    seed_index = sample.seed_index.astype(np.int64, copy=False)
    graph = GraphArrays(sample.seed_type, seed_index, vertices, relations, dict(score_names or {}))
    for name, found in sample.vertices.items():
        if found.score is not None:
            vertices[name][graph.score_names.setdefault(name, _free_name("score", graph, name))] = found.score
    return graph


def _free_name(attribute: str, graph: GraphArrays, vertex_type: str) -> str:
    """Features had their names before this attribute did, so it is the one that gives way."""
    taken = set(graph.vertices[vertex_type])
    if graph.is_homogeneous:
        taken.update(*graph.relations.values())
    while attribute in taken:
        attribute += "_"
    return attribute


def _edge_arrays(sample: Sample, hops: list[Hop], features: Features | None) -> Arrays:
    first = hops[0]
    own = {name: np.concatenate([hop.features[name] for hop in hops]) for name in first.features}
    arrays = {
        "edge_index": np.concatenate([(hop.neighbor, hop.center) for hop in hops], axis=1, dtype=np.int64),
        "edge_weight": np.concatenate([hop.weight for hop in hops]),
        "edge_time_us": np.concatenate([hop.time_us for hop in hops]),
    }
    named = () if features is None or first.edge in sample.vertices else features.get(first.edge, ())
    if chosen := own if features is None else named:
        arrays["edge_attr"] = _matrix([own[name] for name in chosen])
    if first.id is not None:
        arrays["e_id"] = np.concatenate([hop.id for hop in hops if hop.id is not None])
    # In a `Data`, vertices and edges share their names.
    shared = sample.vertices[first.center_type].features if first.center_type == first.neighbor_type else ()
    return arrays | {attribute_of(name, shared): values for name, values in own.items()}


def x_of(features: list[np.ndarray], rows: int) -> np.ndarray:
    return _matrix(features) if features else np.ones((rows, 1), np.float32)


def _matrix(columns: list[np.ndarray]) -> np.ndarray:
    flat = [column.reshape(len(column), math.prod(column.shape[1:])) for column in columns]
    return np.concatenate(flat, axis=1, dtype=np.float32)
