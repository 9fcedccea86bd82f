"""A sample as the arrays that a GNN takes. Training and serving both get them here, so they cannot differ."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from helios.errors import InvalidInput, shown, suggest
from helios.models.layers import Counts, Layout, as_sampled, in_layers
from helios.models.layers import Relation as Relation
from helios.sample import Hop, Sample, Vertices

Features = Mapping[str, Sequence[str]]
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
    counts: Counts = field(default_factory=dict)
    """The rows at each depth. Empty for a PageRank sample, which is not in layers."""
    masked: dict[tuple[str | Relation, str], str] = field(default_factory=dict)
    """The feature that each `NAME_present` is about, by its owner and its attribute."""

    @property
    def is_homogeneous(self) -> bool:
        """Whether it becomes a `Data`, in which vertices and edges share their names."""
        return len(self.vertices) == len(self.relations) == 1

    @property
    def stores(self) -> dict[str | Relation, Arrays]:
        return dict([*self.vertices.items(), *self.relations.items()])

    def name_of(self, role: str | None, owner: str | Relation, attribute: str) -> str:
        """The name that an array has as an ONNX input.

        A mask's attribute changes if a later feature takes it. So its input has a name that no feature can have.
        """
        feature = self.masked.get((owner, attribute))
        parts = (owner,) if isinstance(owner, str) else owner
        return input_name(role, *parts, attribute if feature is None else f"{feature}.present")

    def by_name(self, role: str | None) -> Arrays:
        """Every numeric array, under the name that it has as an ONNX input."""
        return {input_name(role, "seed_index"): self.seed_index} | {
            self.name_of(role, owner, attribute): array
            for owner, arrays in self.stores.items()
            for attribute, array in arrays.items()
            if array.dtype != object
        }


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
    `repeats_edges` gives the arrays that models of formats 1 and 2 were trained on: every hop's edges, in the
    sample's order, and no masks.
    """
    hops: dict[Relation, list[Hop]] = {}
    for hop in sample.hops:
        hops.setdefault(relation_of(hop, sample._undirected), []).append(hop)
    is_ranked = sample.vertices[sample.seed_type].score is not None
    layout = as_sampled(sample, hops) if repeats_edges or is_ranked else in_layers(sample, hops)

    vertices = {}
    for name, found in layout.vertices.items():
        chosen = found.features if features is None else features.get(name, ())
        x = x_of([found.features[f] for f in chosen], len(found.id))
        vertices[name] = {"x": x, "n_id": found.id} | {attribute_of(f): a for f, a in found.features.items()}
        if found.batch is not None:
            vertices[name]["batch"] = found.batch.astype(np.int64, copy=False)
    relations = {key: _edge_arrays(sample, edges, features) for key, edges in layout.edges.items()}
    added = [(name, "self", name) for name in vertices if all(key[2] != name for key in hops)]
    for key in added:
        relations[key] = {
            "edge_index": np.empty((2, 0), np.int64),
            "edge_weight": np.empty(0, np.float32),
            "edge_time_us": np.empty(0, np.int64),
        }

    seed_index = sample.seed_index.astype(np.int64, copy=False)
    graph = GraphArrays(
        sample.seed_type, seed_index, vertices, relations, dict(score_names or {}), layout.counts
    )
    for name, found in layout.vertices.items():
        if found.score is not None:
            vertices[name][graph.score_names.setdefault(name, _free_name("score", graph, name))] = found.score
    if not repeats_edges:
        _add_masks(graph, layout)
        for key in added:
            _fill_like(graph, key, layout.edges)
    return graph


def _add_masks(graph: GraphArrays, layout: Layout) -> None:
    stores = graph.stores
    parts: list[tuple[str | Relation, Vertices | Hop]] = [*layout.vertices.items(), *layout.edges.items()]
    for owner, part in parts:
        for feature, present in part.present.items():
            attribute = _free_name(f"{feature}_present", graph, owner)
            stores[owner][attribute], graph.masked[owner, attribute] = present, feature


def _fill_like(graph: GraphArrays, added: Relation, real: Collection[Relation]) -> None:
    """`to_hetero` and `trim_to_layer` look up each argument in every relation. The first to have it sets its type."""
    own = graph.relations[added]
    for relation in real:
        for attribute, array in graph.relations[relation].items():
            if attribute not in own:
                own[attribute] = np.empty((0, *array.shape[1:]), array.dtype)
                if (relation, attribute) in graph.masked:
                    graph.masked[added, attribute] = graph.masked[relation, attribute]
        if relation in graph.counts:
            graph.counts[added] = [0] * len(graph.counts[relation])


def _free_name(attribute: str, graph: GraphArrays, owner: str | Relation) -> str:
    """Features had their names before this attribute did, so it is the one that gives way."""
    if isinstance(owner, str):
        stores = [graph.vertices[owner], *(graph.relations.values() if graph.is_homogeneous else ())]
    else:
        stores = [graph.relations[owner], graph.vertices[owner[0]] if owner[0] == owner[2] else {}]
    while any(attribute in taken for taken in stores):
        attribute += "_"
    return attribute


def _edge_arrays(sample: Sample, edges: Hop, features: Features | None) -> Arrays:
    own = edges.features
    arrays = {
        "edge_index": np.array((edges.neighbor, edges.center), np.int64),
        "edge_weight": edges.weight,
        "edge_time_us": edges.time_us,
    }
    named = () if features is None or edges.edge in sample.vertices else features.get(edges.edge, ())
    if chosen := own if features is None else named:
        arrays["edge_attr"] = _matrix([own[name] for name in chosen])
    if edges.id is not None:
        arrays["e_id"] = edges.id
    # In a `Data`, vertices and edges share their names.
    shared = sample.vertices[edges.center_type].features if edges.center_type == edges.neighbor_type else ()
    return arrays | {attribute_of(name, shared): values for name, values in own.items()}


def x_of(features: list[np.ndarray], rows: int) -> np.ndarray:
    return _matrix(features) if features else np.ones((rows, 1), np.float32)


def _matrix(columns: list[np.ndarray]) -> np.ndarray:
    flat = [column.reshape(len(column), math.prod(column.shape[1:])) for column in columns]
    return np.concatenate(flat, axis=1, dtype=np.float32)
