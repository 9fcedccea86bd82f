"""The feature table of one vertex type in one partition. It also holds the text of string IDs."""

from typing import NamedTuple

import numpy as np

from helios.kernels import vertices as kernels
from helios.kernels.vertices import CONTENT, KIND, TIME, UNSET, Layout
from helios.schema.model import VertexType
from helios.tables.entries import as_words, id_words, pack_features
from helios.tables.rows import NO_ROWS, Rows, RowTable
from helios.updates.batches import NameBatch, VertexBatch


class VertexChanges(NamedTuple):
    rows: Rows
    visible: np.ndarray
    """For each row, whether a shard could tell: a newer time for the same value is not worth sending."""
    collides: np.ndarray
    """For each row of the batch, whether its key already has another name."""


class VertexTable:
    """`fold` and `expire` give the rows that change. The caller publishes them, then puts them in `rows`."""

    def __init__(self, kind: VertexType) -> None:
        self.rows = RowTable()
        self.adopt(kind)

    def adopt(self, kind: VertexType) -> None:
        self._kind = kind
        stored = sorted((feature.offset, 1 + feature.value_bytes) for feature in kind.features.values())
        self._features = np.array(stored, np.int64).reshape(-1, 2)
        self._zeros = np.zeros(kind.feature_words, np.int64)

    def fold(self, batch: VertexBatch | NameBatch, clock_us: int) -> VertexChanges:
        if isinstance(batch, NameBatch):
            records = np.empty((len(batch), CONTENT + id_words(batch.names)), np.int64)
            records[:, KIND], records[:, TIME] = kernels.NAME, batch.until_us
            records[:, CONTENT:] = as_words(batch.names)
            return self._merged(batch.keys, records, clock_us)
        named, kind = ([batch.clears], kernels.CLEAR) if batch.clears else (list(batch.features), kernels.SET)
        end = max((self._kind.features[name].end for name in named), default=0)
        records = np.zeros((len(batch), CONTENT + (end + 7) // 8), np.int64)
        records[:, KIND] = kind if batch.deleted is None else np.where(batch.deleted, kernels.DELETE, kind)
        records[:, TIME] = batch.time_us
        pack_features(self._kind, batch.features, records, CONTENT)
        return self._merged(batch.ids, records, clock_us, int(self._features[:, 0].searchsorted(end)))

    def due(self, clock_us: int) -> np.ndarray:
        """The vertices that have something to expire."""
        if self._kind.ttl_us is None and self._kind.id != "string":
            return NO_ROWS.words
        return kernels.due_vertices(self.rows.store, self._layout(clock_us, 0))

    def expire(self, keys: np.ndarray, clock_us: int) -> VertexChanges:
        return self._merged(keys, np.full((len(keys), CONTENT), kernels.EXPIRE), clock_us)

    def _layout(self, clock_us: int, sent: int) -> Layout:
        cutoff_us = UNSET if self._kind.ttl_us is None else clock_us - self._kind.ttl_us
        return Layout(self._features, sent, self._zeros, clock_us, cutoff_us)

    def _merged(self, keys: np.ndarray, records: np.ndarray, clock_us: int, sent: int = 0) -> VertexChanges:
        words, visible, collides = kernels.merged_vertices(
            self.rows.store, self._layout(clock_us, sent), keys, records.reshape(-1), records.shape[1]
        )
        return VertexChanges(Rows.of(words), visible, collides)
