"""The reservoir table of one partition, for edges that can be deleted, replaced or expire."""

from collections.abc import Mapping

import numpy as np

from helios.kernels.priority import Ranking
from helios.query.model import ReservoirSpec
from helios.schema.model import SOURCE, EdgeType, Schema, VertexType
from helios.tables.adjacency import NO_CUTOFF_US, Adjacency
from helios.tables.reservoirs import Reservoirs
from helios.tables.rows import NO_ROWS, Rows
from helios.updates.batches import EdgeBatch


class ChangingReservoirs(Reservoirs):
    """Keeps every edge too, to refill from. Rows that a call gives must be put before the next call."""

    def __init__(self, schema: Schema, spec: ReservoirSpec) -> None:
        super().__init__(schema, spec)
        self._ttl_us = schema.edges[spec.edge].ttl_us
        self._adjacency = Adjacency(self._ranking, expires=self._ttl_us is not None)

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._adjacency.nbytes

    def fold(self, batch: EdgeBatch, clock_us: int) -> Rows:
        """A later clock than any before also expires, as `expire` would."""
        _, centers, entries = self._packed(batch)
        changes = self._adjacency.update(centers, entries, batch.deleted, self._cutoff_us(clock_us))
        return self._adjacency.resample(self.rows, changes)

    def expire(self, clock_us: int) -> Rows:
        changes = self._adjacency.update(cutoff_us=self._cutoff_us(clock_us))
        return self._adjacency.resample(self.rows, changes) if len(changes.keys) else NO_ROWS

    def snapshot(self) -> dict[str, np.ndarray]:
        return super().snapshot() | self._adjacency.snapshot()

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        super().restore(arrays)
        self._adjacency = Adjacency(self._ranking, expires=self._ttl_us is not None)
        self._adjacency.restore(arrays)

    def _cutoff_us(self, clock_us: int) -> int:
        return NO_CUTOFF_US if self._ttl_us is None else max(NO_CUTOFF_US, int(clock_us) - self._ttl_us)

    def _lay_out(self, ranking: Ranking) -> None:
        super()._lay_out(ranking)
        self._adjacency.lay_out(ranking)


def warm_up() -> None:
    """Compiles, or loads, every kernel that a `ChangingReservoirs` calls."""
    edge = EdgeType(name="E", source="V", destination="V", id="string", ttl_us=1)
    schema = Schema(name="warm", vertices={"V": VertexType(name="V")}, edges={"E": edge})
    table = ChangingReservoirs(schema, ReservoirSpec("E", SOURCE, "Random", 0, 1))
    one = np.ones(1, np.int64)
    for edge_id in (b"short", b"long enough to widen"):
        batch = EdgeBatch("E", one, one, one, np.ones(1, np.float32), np.array([edge_id]), side=SOURCE)
        table.rows.put(table.fold(batch, 0))
    table.rows.put(table.expire(2))
    table.snapshot()
