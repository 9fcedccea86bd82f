"""The vertices of one type: their numbers, the texts of their IDs, and their features."""

import numpy as np
from msgspec import Struct

from helios.schema.model import Feature, VertexType
from helios.store.features import FeatureValues, answered
from helios.store.lane import taken
from helios.store.moments import Moments
from helios.store.names import Names
from helios.store.numbering import Numbering
from helios.updates.batches import Column, NameBatch, VertexBatch

_NOTHING = Feature("", "int64", (0,), 0)


class Described(Struct):
    """What an answer says of some vertices. Categories have their numbers."""

    texts: np.ndarray | None
    """None for int IDs."""
    features: dict[str, Column]


class VertexTable:
    """In its batches IDs are keys."""

    def __init__(self, kind: VertexType, keeps_past: bool) -> None:
        self._keeps_past, self.numbering = keeps_past, Numbering()
        # The samplers report a service's collisions.
        self.names = Names(kind.name, warns=keeps_past)
        self.features: dict[str, FeatureValues] = {}
        # A delete also hides features that are declared after it.
        self.deletes = FeatureValues(_NOTHING, kind.ttl_us, keeps_past)
        self.journal: list[np.ndarray] | None = None
        """If it is a list, it is told of the vertices whose features are written."""
        self.adopt(kind)

    @property
    def all_values(self) -> list[FeatureValues]:
        return [self.deletes, *self.features.values()]

    @property
    def nbytes(self) -> int:
        return (
            self.numbering.nbytes + self.names.nbytes + sum(values.lane.nbytes for values in self.all_values)
        )

    @property
    def answer_bytes(self) -> int:
        """About the most that one vertex takes in a PageRank answer."""
        features = sum(1 + feature.value_bytes for feature in self.kind.features.values())
        return 12 + max(8, self.names.texts.itemsize) + features

    def adopt(self, kind: VertexType) -> None:
        self.kind, deletes = kind, self.deletes.lane
        for name in kind.features.keys() - self.features.keys():
            self.features[name] = FeatureValues(kind.features[name], kind.ttl_us, self._keeps_past)
            vertices = np.arange(deletes.vertex_count)
            times = deletes.rows.time_us[deletes.rows_of(vertices)]
            earlier = VertexBatch(kind.name, times, times, np.ones(len(times), bool))
            self.features[name].add(np.repeat(vertices, deletes.counts), earlier)

    def add(self, batch: VertexBatch | NameBatch) -> None:
        if isinstance(batch, NameBatch):
            self.names.add(self.numbering.give(batch.keys), batch.names, batch.until_us)
            return
        vertices = self.numbering.give(batch.ids)
        if self.journal is not None:
            self.journal.append(vertices)
        for values in self.all_values:
            values.add(vertices, batch)

    def copy_to(self, new: "VertexTable", clock_us: int) -> None:
        """The copy numbers only the vertices that still have a value, or a text that has not expired."""
        keys, names = self.numbering.keys, self.names
        named = np.flatnonzero(
            (names.until_us[: names.count] > clock_us) & (names.texts[: names.count] != b"")
        )
        new.names.add(new.numbering.give(keys[named]), names.texts[named], names.until_us[named])
        pairs = [(self.deletes, new.deletes), *((self.features[f], new.features[f]) for f in self.features)]
        for source, target in pairs:
            vertices, lane = np.arange(source.lane.vertex_count), source.lane
            numbers = new.numbering.give(np.repeat(keys[vertices], lane.counts))
            target.add_rows(numbers, taken(lane.rows, lane.rows_of(vertices)))

    def describe(self, vertices: np.ndarray, moments: Moments | None) -> Described:
        """Without moments, only their IDs."""
        texts = self.names.of(vertices) if self.kind.id == "string" else None
        if moments is None:
            return Described(texts, {})
        features = {
            name: answered(feature, self.features[name].at(vertices, moments))
            for name, feature in self.kind.features.items()
        }
        return Described(texts, features)
