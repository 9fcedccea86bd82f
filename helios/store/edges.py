"""One edge type, found by one of its ends, with the indexes that queries need."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from msgspec.structs import replace

from helios.kernels.priority import Ranking
from helios.kernels.store import indexes
from helios.kernels.store.lanes import VERTEX, Rows
from helios.kernels.store.ranks import fill_ranks
from helios.kernels.store.writes import Order
from helios.query.model import Condition, ReservoirSpec
from helios.schema.model import DESTINATION, Schema
from helios.store.arrays import parts_of
from helios.store.gaps import fill_gaps
from helios.store.lane import Gaps, Groups, IndexName, Lane, grouped
from helios.store.numbering import Numbering
from helios.tables.conditions import passing
from helios.tables.entries import as_words, id_words, pack_features, ranking_for
from helios.updates.batches import BEFORE_ALL_US, Column, EdgeBatch

_EXPORTED_ROWS = 1 << 22
_INDEX_TYPES: dict[str, type] = {"sums": np.float64, "gaps": np.int32}


SUMS, LINKS, ENDS = IndexName("sums"), IndexName("links"), IndexName("ends")


class Edges:
    """In its batches IDs are keys, and `src` is the center.

    `records` has every distinct record. For state edges `standing` has those that count now, and otherwise
    the two are one lane.
    """

    def __init__(
        self, schema: Schema, name: str, sides: int, numberings: dict[str, Numbering], keeps_past: bool
    ) -> None:
        self.schema, self.kind, self.sides, self._keeps_past = schema, schema.edges[name], sides, keeps_past
        ends = (numberings[self.kind.source], numberings[self.kind.destination])
        self.centers, self.neighbors = ends[::-1] if sides == DESTINATION else ends
        self.id_words, self.newest_us = int(self.kind.id is not None), BEFORE_ALL_US
        self.standing = self.records = Lane(self.id_words + self.kind.feature_words)
        if self.kind.kind == "state":
            self.records = Lane(self.id_words + self.kind.feature_words)
            self.index(self.records, ENDS)

    @property
    def lanes(self) -> list[Lane]:
        return [self.standing] if self.standing is self.records else [self.standing, self.records]

    def lane_at(self, as_of_us: int) -> Lane:
        """The lane to read for this moment or later ones."""
        return self.standing if as_of_us >= self.newest_us else self.records

    def index(self, lane: Lane, name: IndexName | Gaps) -> np.ndarray:
        """It is built when it is first asked for, and then follows every write."""
        if name not in lane.indexes:
            if name.kind == "ranks" and name.salt != self.schema.salt:
                # Training takes a new salt each epoch, and evaluates with the graph's own.
                kept = (name.salt, self.schema.salt)
                names = [old for old in lane.indexes if old.kind != "ranks" or old.salt in kept]
                lane.indexes = {old: lane.indexes[old] for old in names}
            lane.add_index(name, _INDEX_TYPES.get(name.kind, np.int64), self.filler(name))
        return lane.indexes[name].column

    def filler(self, name: IndexName | Gaps) -> Callable[..., None]:
        if name.kind == "gaps":
            return partial(fill_gaps, partial(self._passing, name.conditions))
        fillers: dict[str, Callable[..., None]] = {
            "sums": indexes.fill_sums,
            "links": indexes.fill_links,
            "ends": self._fill_ends,
            "ranks": partial(self._fill_ranks, name),
        }
        return fillers[name.kind]

    def ranking(self, name: IndexName) -> Ranking:
        spec = ReservoirSpec(self.kind.name, self.sides, name.strategy, name.half_life_us, 0)
        return ranking_for(replace(self.schema, salt=name.salt), spec, self.id_words)

    def adopt(self, schema: Schema) -> None:
        added = schema.edges[self.kind.name].feature_words - self.kind.feature_words
        for lane in self.lanes if added else ():
            lane.widen(lane.rows.extra.shape[1], added)
        self.schema, self.kind = schema, schema.edges[self.kind.name]

    def add(self, batch: EdgeBatch) -> None:
        if (more := id_words(batch.ids) - self.id_words) > 0:
            for lane in self.lanes:
                lane.widen(self.id_words, more)
            self.id_words += more
        self.newest_us = int(batch.time_us.max(initial=self.newest_us))
        centers, rows = self.centers.give(batch.src), self._rows(batch)
        changes = self.records.insert(self._order(), grouped(self._order(), centers, rows))
        if self.standing is not self.records:
            self._follow(changes)

    def batch_of(self, lane: Lane, rows: np.ndarray, center_keys: np.ndarray) -> EdgeBatch:
        neighbor, time_us, weight, _ = lane.rows
        batch = EdgeBatch(
            self.kind.name, center_keys, self.neighbors.keys[neighbor[rows]], time_us[rows], weight[rows]
        )
        batch.ids, batch.features = self.ids_and_features(lane, rows)
        if lane is not self.standing:
            batch.deleted = np.isinf(batch.weight)
        return batch

    def ids_and_features(self, lane: Lane, rows: np.ndarray) -> tuple[np.ndarray | None, dict[str, Column]]:
        if not lane.rows.extra.shape[1]:
            return None, {}
        extra, ids = lane.rows.extra.take(rows, axis=0), None
        if self.kind.id:
            ids = extra[:, : self.id_words].copy().reshape(-1)
            ids = ids if self.kind.id == "int" else ids.view(f"S{8 * self.id_words}")
        stored, features = extra.view(np.uint8)[:, 8 * self.id_words :], {}
        for name, feature in self.kind.features.items():
            values = stored[:, feature.offset + 1 : feature.end].copy().view(feature.dtype)
            features[name] = Column(values.reshape(len(rows), *feature.shape), stored[:, feature.offset] != 0)
        return ids, features

    def exported(self) -> Iterator[EdgeBatch]:
        """Every record."""
        counts = self.records.counts
        for part in parts_of(counts, _EXPORTED_ROWS):
            vertices = np.arange(part.start, part.stop)
            keys = np.repeat(self.centers.keys[vertices], counts[part])
            yield self.batch_of(self.records, self.records.rows_of(vertices), keys)

    def _rows(self, batch: EdgeBatch) -> Rows:
        extra = np.zeros((len(batch), self.id_words + self.kind.feature_words), np.int64)
        if batch.ids is not None:
            extra[:, : id_words(batch.ids)] = as_words(batch.ids)
        if batch.features:
            pack_features(self.kind, batch.features, extra, self.id_words)
        weight = (
            batch.weight
            if batch.deleted is None
            else np.where(batch.deleted, np.float32("inf"), batch.weight)
        )
        return Rows(self.neighbors.give(batch.dst), batch.time_us, weight, extra)

    def _order(self) -> Order:
        features = [
            (8 * self.id_words + feature.offset, 1 + feature.value_bytes)
            for _, feature in sorted(self.kind.features.items())
        ]
        contents_identify = self.kind.kind == "event" and self.kind.id is None
        return Order(
            self.neighbors.keys, self.id_words, np.array(features, np.int64).reshape(-1, 2), contents_identify
        )

    def _passing(self, conditions: tuple[Condition, ...], rows: Rows, picked: np.ndarray) -> np.ndarray:
        """It reads only the features that are tested, since the others may be wide."""
        stored, columns = rows.extra.view(np.uint8)[:, 8 * self.id_words :], {}
        for name in {condition.feature for condition in conditions if condition.feature}:
            feature = self.kind.features[name]
            values = np.ascontiguousarray(stored[picked, feature.offset + 1 : feature.end]).view(
                feature.dtype
            )
            columns[name] = Column(values.reshape(-1), stored[picked, feature.offset] != 0)
        return passing(conditions, rows.weight[picked], columns)

    def _fill_ends(self, ends: np.ndarray, rows: Rows, spans: np.ndarray, changes: np.ndarray) -> None:
        indexes.fill_ends(ends, rows, spans, changes, self.neighbors.count)

    def _fill_ranks(
        self, name: IndexName, ranks: np.ndarray, rows: Rows, spans: np.ndarray, changes: np.ndarray
    ) -> None:
        fill_ranks(ranks, rows, spans, changes, self.ranking(name), self.centers.keys, self.neighbors.keys)

    def _follow(self, changes: np.ndarray) -> None:
        records, standing, vertices = self.records, self.standing, changes[:, VERTEX].copy()
        standing.cover(vertices)
        staying, rows, bounds, outdated = indexes.new_tails(
            records.rows, records.spans, self.index(records, ENDS), changes, standing.rows, standing.spans
        )
        standing.keep_oldest(vertices, staying)
        standing.insert(self._order(), Groups(vertices, records.rows, rows, bounds))
        if not self._keeps_past and len(wasteful := vertices[outdated > staying + np.diff(bounds)]):
            ends = self.index(records, ENDS)[records.rows_of(wasteful)]
            records.keep(self._order(), wasteful, (ends == indexes.STANDING) | (ends == indexes.LAST_DELETE))
