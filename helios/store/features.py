"""One feature of one vertex type: its values by time."""

import numpy as np

from helios.kernels.store.lanes import END, NO_UPPER_BOUND, START, Rows
from helios.kernels.store.writes import Order
from helios.schema.categories import numbers_of
from helios.schema.model import Feature
from helios.store.lane import Lane, grouped, taken
from helios.store.moments import Moments
from helios.updates.batches import Column, VertexBatch

# A row with a value has weight 0. Of rows with one time, the greatest weight counts.
_CLEARED, _DELETED = np.float32(-1), np.float32("inf")


def answered(feature: Feature, stored: Column) -> Column:
    """A category gets its numbers in place of its hashes."""
    if not feature.is_category:
        return stored
    return Column(numbers_of(feature, stored.values, stored.present), stored.present)


class FeatureValues:
    """A lane whose rows have no neighbor. A vertex's last row counts, and without the past it is the only one."""

    def __init__(self, feature: Feature, ttl_us: int | None, keeps_past: bool) -> None:
        self._feature, self._ttl_us, self._keeps_past = feature, ttl_us, keeps_past
        self._order = Order(np.zeros(1, np.int64), 0, np.array([[0, feature.value_bytes]]), False)
        self.lane = Lane((feature.value_bytes + 7) // 8)

    def add(self, vertices: np.ndarray, batch: VertexBatch) -> None:
        column, is_cleared = batch.features.get(self._feature.name), batch.clears == self._feature.name
        deleted = np.full(len(batch), is_cleared) if batch.deleted is None else batch.deleted
        sent = deleted if column is None else deleted | column.present
        deleted = deleted[sent]
        extra = np.zeros((len(deleted), self.lane.rows.extra.shape[1]), np.int64)
        if column is not None:
            size = self._feature.value_bytes
            extra.view(np.uint8)[:, :size] = column.values[sent].reshape(-1).view(np.uint8).reshape(-1, size)
            extra[deleted] = 0
        weight = np.where(deleted, _CLEARED if is_cleared else _DELETED, np.float32(0))
        self.add_rows(
            vertices[sent], Rows(np.zeros(len(weight), np.int32), batch.time_us[sent], weight, extra)
        )

    def add_rows(self, vertices: np.ndarray, rows: Rows) -> None:
        if not len(vertices):
            return
        lane = self.lane
        if self._keeps_past:
            lane.insert(self._order, grouped(self._order, vertices, rows))
            return
        lane.cover(vertices)
        known = np.unique(vertices[lane.spans[vertices, END] > lane.spans[vertices, START]])
        both = Rows(*map(np.concatenate, zip(taken(lane.rows, lane.rows_of(known)), rows, strict=True)))
        groups = grouped(self._order, np.concatenate([known, vertices]), both)
        lane.keep_oldest(known, 0)
        last = groups.picked[groups.bounds[1:] - 1]
        lane.insert(self._order, groups._replace(picked=last, bounds=np.arange(len(last) + 1)))

    def time_of(self, vertices: np.ndarray, moments: Moments) -> np.ndarray:
        """The time of each vertex's live value, or NO_UPPER_BOUND."""
        starts, ends = self.lane.live(vertices, moments, self._ttl_us)
        times, found = np.full(len(vertices), NO_UPPER_BOUND), np.flatnonzero(ends > starts)
        found = found[self.lane.rows.weight[ends[found] - 1] == 0]
        times[found] = self.lane.rows.time_us[ends[found] - 1]
        return times

    def at(self, vertices: np.ndarray, moments: Moments) -> Column:
        """As stored, so with hashes for a category."""
        feature, (starts, ends) = self._feature, self.lane.live(vertices, moments, self._ttl_us)
        present = ends > starts
        if not present.any():
            return Column(np.zeros((len(vertices), *feature.shape), feature.dtype), present)
        rows = ends - 1
        words = self.lane.rows.extra.take(rows, axis=0)
        present &= self.lane.rows.weight.take(rows) == 0
        if not present.all():
            words[~present] = 0
        values = np.ascontiguousarray(words.view(np.uint8)[:, : feature.value_bytes]).view(feature.dtype)
        return Column(values.reshape(len(vertices), *feature.shape), present)
