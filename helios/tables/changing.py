"""The reservoir table of one partition, for edges that can be deleted, replaced or expire."""

from collections.abc import Mapping
from itertools import starmap

import numpy as np
from msgspec.structs import replace

from helios.kernels.adjacency.layout import TOMBSTONE
from helios.kernels.priority import DRAW_WEIGHT, ID, TIME
from helios.query.model import ReservoirSpec
from helios.schema.model import SOURCE, EdgeType, Schema
from helios.tables.adjacency import NO_CUTOFF_US, SNAPSHOT_ARRAYS, Adjacency
from helios.tables.entries import Width, words_to_end_of
from helios.tables.gates import gates_for
from helios.tables.reservoirs import Reservoirs
from helios.tables.rows import NO_ROWS, Rows
from helios.updates.batches import Column, EdgeBatch, owner_keys, take


class ChangingReservoirs(Reservoirs):
    """Keeps every edge too, to refill from. Rows that a call gives must be put before the next call.

    There is a store for each width. A center is in that of its widest edge, until it has no edges left.
    """

    def __init__(self, schema: Schema, spec: ReservoirSpec) -> None:
        self._stores: dict[Width, Adjacency] = {}
        super().__init__(schema, spec)

    @property
    def nbytes(self) -> int:
        return super().nbytes + sum(store.nbytes for store in self._stores.values())

    @property
    def is_empty(self) -> bool:
        return all(store.is_empty for store in self._stores.values())

    def adopt(self, schema: Schema) -> None:
        super().adopt(schema)
        for width, store in self._stores.items():
            store.ranking = self._ranking(width)

    def states(self, batch: EdgeBatch) -> tuple[np.ndarray, list[EdgeBatch]]:
        """For state edges: which of these have a record here, be it a delete, and those records."""
        found, records = np.zeros(len(batch), bool), []
        centers, neighbors = (batch.src, batch.dst) if batch.side == SOURCE else (batch.dst, batch.src)
        for store in self._stores.values():
            here, entries = store.states(centers, neighbors)
            found |= here
            records.append(_with_contents(self._edge, take(replace(batch, features={}), here), entries))
        return found, records

    def due(self, clock_us: int) -> np.ndarray:
        due = [store.take_due(self._cutoff_us(clock_us)) for store in self._stores.values()]
        return np.concatenate([NO_ROWS.words, *due])

    def expire(self, centers: np.ndarray, clock_us: int) -> Rows:
        changed = []
        for store in self._stores.values():
            changes = store.update(centers[store.holds(centers)], cutoff_us=self._cutoff_us(clock_us))
            changed.append(store.resample(self.rows, changes))
        self._drop_empty_stores()
        return Rows.joined(changed)

    def snapshot(self) -> dict[str, np.ndarray]:
        self._drop_empty_stores()
        arrays = super().snapshot()
        for width, store in self._stores.items():
            arrays |= {_named(name, width): array for name, array in store.snapshot().items()}
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.rows.put(Rows.of(arrays["rows"]))
        if "widths" not in arrays:
            self._store(self._first_formats_width(arrays)).restore(arrays)
            return
        for width in starmap(Width, arrays["widths"].tolist()):
            self._store(width).restore({name: arrays[_named(name, width)] for name in SNAPSHOT_ARRAYS})

    def _cutoff_us(self, clock_us: int) -> int:
        lifetime_us = self._spec.lifetime_us(self._edge)
        return NO_CUTOFF_US if lifetime_us is None else max(NO_CUTOFF_US, int(clock_us) - lifetime_us)

    def _store(self, width: Width) -> Adjacency:
        if width not in self._stores:
            ranking, expires = self._ranking(width), self._spec.lifetime_us(self._edge) is not None
            conditions = self._spec.conditions if self._spec.keeps_failing_edges(self._edge) else ()
            gates = gates_for(self._edge, conditions, ranking)
            self._stores[width] = Adjacency(ranking, expires, gates=gates)
            self._widths.add(width)
        return self._stores[width]

    def _drop_empty_stores(self) -> None:
        self._stores = {width: store for width, store in self._stores.items() if not store.is_empty}
        self._widths = set(self._stores)

    def _held_widths(self, centers: np.ndarray) -> np.ndarray:
        widths = np.full((len(centers), 2), -1)
        for width, store in self._stores.items():
            widths[store.holds(centers)] = width
        return widths

    def _fold_at(self, width: Width, batch: EdgeBatch, clock_us: int) -> Rows:
        store = self._store(width)
        changes = store.update(*self._packed(width, batch, best_last=False), self._cutoff_us(clock_us))
        return store.resample(self.rows, changes)

    def _fold_mixed(self, width: Width, batch: EdgeBatch, clock_us: int, widens: bool) -> Rows:
        if widens:
            centers, wider = np.unique(owner_keys(batch)), self._store(width)
            self.rows.put(self.rows_at(width, centers))
            for store in self._stores.values():
                if store is not wider:
                    store.move(centers[store.holds(centers)], wider)
        return self._fold_at(width, batch, clock_us)


def _with_contents(edge: EdgeType, ends: EdgeBatch, entries: np.ndarray) -> EdgeBatch:
    """State edges as a batch again, given an entry for each as a row of words."""
    weights, contents = entries[:, DRAW_WEIGHT].astype(np.uint32), entries[:, ID:].copy().view(np.uint8)
    deleted, features = weights == TOMBSTONE, {}
    for name, feature in edge.features.items():
        if words_to_end_of(feature) <= entries.shape[1] - ID:
            values = contents[:, feature.offset + 1 : feature.end].copy().view(feature.dtype)
            features[name] = Column(
                values.reshape(len(entries), *feature.shape), contents[:, feature.offset] > 0
            )
    weight = np.where(deleted, np.float32(0), weights.view(np.float32))
    return replace(ends, time_us=entries[:, TIME].copy(), weight=weight, deleted=deleted, features=features)


def _named(array: str, width: Width) -> str:
    return f"{array} {width.id_words} {width.feature_words}"
