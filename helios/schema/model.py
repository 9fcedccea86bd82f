"""The types of a graph, as the catalog stores them."""

import math
from collections.abc import Iterable
from typing import Literal, TypeVar

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from helios.errors import InvalidInput, shown, suggest

IdKind = Literal["int", "string"]
TimeUnit = Literal["s", "ms", "us", "ns"]

# The ends by which edges are placed or sampled, as bits.
SOURCE, DESTINATION, BOTH = 1, 2, 3
SIDES_BY_NAME = {"source": SOURCE, "destination": DESTINATION, "both": BOTH}
SIDE_NAMES = {sides: name for name, sides in SIDES_BY_NAME.items()}


class Feature(Struct, frozen=True, omit_defaults=True):
    name: str
    dtype: Literal["float32", "float16", "int64"]
    shape: tuple[int, ...]
    offset: int
    """Where rows hold it: a byte that says whether it was sent, then the value. New features go last."""
    values: tuple[str, ...] = ()
    buckets: int = 0
    """With either of these it is a category: one int64, which is its text's hash until it is answered."""

    @property
    def is_category(self) -> bool:
        return bool(self.values or self.buckets)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def value_bytes(self) -> int:
        return np.dtype(self.dtype).itemsize * self.size

    @property
    def end(self) -> int:
        return self.offset + 1 + self.value_bytes

    @property
    def type_text(self) -> str:
        if self.is_category:
            return f"a category of {self.buckets} buckets" if self.buckets else "a category of listed values"
        return self.dtype + "".join(f"[{size}]" for size in self.shape)


def stored_from(offset: int, features: Iterable[Feature]) -> dict[str, Feature]:
    """Gives features their places. Wide ones go last, because a row ends with the last one that it has."""
    placed = {}
    for feature in sorted(features, key=lambda feature: feature.value_bytes):
        placed[feature.name] = replace(feature, offset=offset)
        offset = placed[feature.name].end
    return placed


class _Type(Struct, frozen=True, kw_only=True):
    name: str
    features: dict[str, Feature] = {}
    """In the graph file's order."""
    ttl_us: int | None = None

    @property
    def feature_words(self) -> int:
        return (max((feature.end for feature in self.features.values()), default=0) + 7) // 8

    def feature(self, name: str) -> Feature:
        return _named(self.features, name, f"feature of {self.name}")


class VertexType(_Type, frozen=True, kw_only=True):
    id: IdKind = "int"


class EdgeType(_Type, frozen=True, kw_only=True):
    source: str
    destination: str
    id: IdKind | None = None
    directed: bool = True
    kind: Literal["event", "state"] = "event"
    sides: int | None = None
    """The placement that the graph file set by hand."""

    @property
    def changes(self) -> bool:
        """Whether an edge can leave a sample other than by being outranked."""
        return self.kind == "state" or self.ttl_us is not None


def is_replaced(kind: EdgeType | VertexType) -> bool:
    """Whether a later update takes the place of an earlier one, so that the two can tie."""
    return isinstance(kind, VertexType) or kind.kind == "state"


class Schema(Struct, frozen=True, kw_only=True):
    name: str
    vertices: dict[str, VertexType]
    edges: dict[str, EdgeType]
    time_unit: TimeUnit = "s"
    salt: int = 0
    partitions: int = 8
    max_future_us: int = 86_400_000_000
    clock: Literal["wall", "event"] = "wall"
    history_retention_us: int | None = None

    def vertex(self, name: str) -> VertexType:
        return _named(self.vertices, name, "vertex type")

    def edge(self, name: str) -> EdgeType:
        return _named(self.edges, name, "edge type")

    @property
    def undirected(self) -> frozenset[str]:
        return frozenset(name for name, kind in self.edges.items() if not kind.directed)

    @property
    def has_categories(self) -> bool:
        kinds = (*self.vertices.values(), *self.edges.values())
        return any(feature.is_category for kind in kinds for feature in kind.features.values())

    @property
    def expires(self) -> bool:
        return any(kind.ttl_us is not None for kind in (*self.vertices.values(), *self.edges.values()))


T = TypeVar("T")


def _named(known: dict[str, T], name: str, what: str) -> T:
    if not isinstance(name, str) or name not in known:
        raise InvalidInput(f"unknown {what}: {shown(name)}; {suggest(str(name), known)}")
    return known[name]
