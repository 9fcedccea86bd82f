"""The whole history of one vertex type: each feature's values by time, and the text of string IDs."""

import warnings

import numpy as np

from helios.errors import Conflict
from helios.kernels.hashing import number_keys
from helios.offline.timelines import Moments, as_bytes, live_spans, timeline_of, winning_rows
from helios.schema.model import Feature, VertexType
from helios.updates.batches import Column, VertexBatch


class VertexHistory:
    """Takes batches whose IDs are keys."""

    def __init__(self, kind: VertexType) -> None:
        self._features = {
            name: _FeatureHistory(feature, kind.ttl_us) for name, feature in kind.features.items()
        }

    def add(self, batch: VertexBatch) -> None:
        deleted = np.zeros(len(batch), bool) if batch.deleted is None else batch.deleted
        for name, history in self._features.items():
            if name in batch.features:
                rows = batch.features[name].present & ~deleted
                history.add(batch.ids[rows], batch.time_us[rows], batch.features[name].values[rows])
            if batch.deleted is not None:
                history.add(batch.ids[deleted], batch.time_us[deleted], None)

    def features(self, keys: np.ndarray, moments: Moments) -> dict[str, Column]:
        return {name: history.at(keys, moments) for name, history in self._features.items()}


class _FeatureHistory:
    def __init__(self, feature: Feature, ttl_us: int | None) -> None:
        self._feature, self._ttl_us = feature, ttl_us
        self._added: list[tuple[np.ndarray, ...]] = []
        none = np.empty(0, np.int64)
        # The values end with a row of zeros, for every vertex that has none.
        self._records = (none, none, np.empty(0, bool), self._zeros(1))
        self._timeline = timeline_of(none, none)

    def add(self, keys: np.ndarray, time_us: np.ndarray, values: np.ndarray | None) -> None:
        """No values is a delete."""
        deleted = np.full(len(keys), values is None)
        self._added.append((keys, time_us, deleted, self._zeros(len(keys)) if values is None else values))

    def at(self, keys: np.ndarray, moments: Moments) -> Column:
        if self._added:
            self._index()
        _, _, deleted, values = self._records
        starts, ends = live_spans(self._timeline, keys, moments, self._ttl_us)
        present = ends > starts
        rows = np.where(present, ends - 1, len(deleted))
        present[present] = ~deleted[rows[present]]
        return Column(values.take(rows, axis=0), present)

    def _zeros(self, count: int) -> np.ndarray:
        return np.zeros((count, *self._feature.shape), self._feature.dtype)

    def _index(self) -> None:
        keys, time_us, deleted, values = map(np.concatenate, zip(*self._added, self._records, strict=True))
        rows = winning_rows([keys, time_us], lambda tied: [deleted[tied], as_bytes(values[tied])])
        self._records = (keys[rows], time_us[rows], deleted[rows], values[np.append(rows, -1)])
        self._timeline = timeline_of(*self._records[:2])
        self._added = []


class Names:
    """The text of each key of one vertex type."""

    def __init__(self, vertex: str) -> None:
        self._vertex = vertex
        self._parts = [(np.empty(0, np.int64), np.empty(0, "S1"))]
        self._texts = np.empty(0, object)

    def add(self, keys: np.ndarray, names: np.ndarray) -> None:
        self._parts.append(self._distinct(keys, names))

    def of(self, keys: np.ndarray) -> np.ndarray:
        if len(self._parts) > 1:
            known, names = self._distinct(*map(np.concatenate, zip(*self._parts, strict=True)))
            order = np.argsort(known)
            self._parts, self._texts = [(known[order], names[order])], as_texts(names[order])
        known = self._parts[0][0]
        rows = np.searchsorted(known, keys)
        if (rows == len(known)).any() or (known[rows] != keys).any():
            raise Conflict(f"the history names a {self._vertex} whose ID it does not hold; read it again")
        return self._texts[rows]

    def _distinct(self, keys: np.ndarray, names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distinct, numbers = number_keys(keys)
        chosen = np.empty(len(distinct), names.dtype)
        chosen[numbers[::-1]] = names[::-1]
        for row in np.flatnonzero(chosen[numbers] != names)[:1]:
            first, second = chosen[numbers[row]].decode(), names[row].decode()
            warnings.warn(
                f"the {self._vertex} IDs {first!r} and {second!r} have the same 64-bit key, "
                f"so they are one vertex",
                stacklevel=2,
            )
        return distinct, chosen


def as_texts(ids: np.ndarray) -> np.ndarray:
    """IDs as a sample holds them: UTF-8 becomes `str` objects."""
    return ids.astype(np.dtypes.StringDType()).astype(object) if ids.dtype.kind == "S" else ids
