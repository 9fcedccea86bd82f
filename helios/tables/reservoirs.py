"""The reservoir table of one partition, for edges that never leave."""

from collections.abc import Mapping

import numpy as np

from helios.kernels.priority import Ranking
from helios.kernels.reservoir import merged_rows
from helios.kernels.rows import BODY
from helios.query.model import ReservoirSpec
from helios.schema.model import Schema
from helios.tables.entries import id_words, pack_entries, ranking_for, widened
from helios.tables.rows import NO_ROWS, Rows, RowTable
from helios.updates.batches import EdgeBatch


class Reservoirs:
    """`fold` and `expire` give the rows that change. The caller compares them with `rows`, then puts them."""

    def __init__(self, schema: Schema, spec: ReservoirSpec) -> None:
        self.rows = RowTable()
        self._schema, self._spec = schema, spec
        self._ranking = ranking_for(schema, spec)

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes

    def adopt(self, schema: Schema) -> None:
        """Follows an edit of the graph file, which may have added features."""
        self._schema = schema
        self._lay_out(ranking_for(schema, self._spec, self._ranking.id_words))

    def fold(self, batch: EdgeBatch, clock_us: int) -> Rows:
        """Takes a placed batch, whose `side` is where the centers are."""
        packed = self._packed(batch)  # first, since it may lay the rows out anew
        return Rows(*merged_rows(self.rows.store, *packed))

    def expire(self, clock_us: int) -> Rows:
        return NO_ROWS

    def snapshot(self) -> dict[str, np.ndarray]:
        """Copies, which later folds leave alone."""
        return {"rows": self.rows.snapshot(), "id_words": np.array([self._ranking.id_words])}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Fills a new table from a snapshot taken under the same schema."""
        self._ranking = ranking_for(self._schema, self._spec, int(arrays["id_words"][0]))
        self.rows.put(Rows.of(arrays["rows"]))

    def _packed(self, batch: EdgeBatch) -> tuple[Ranking, np.ndarray, np.ndarray]:
        if id_words(batch.ids) > self._ranking.id_words:
            self._lay_out(ranking_for(self._schema, self._spec, id_words(batch.ids)))
        edge = self._schema.edges[self._spec.edge]
        return self._ranking, *pack_entries(edge, self._ranking, batch, batch.side)

    def _lay_out(self, ranking: Ranking) -> None:
        old, self._ranking = self._ranking, ranking
        if ranking.stride == old.stride:
            return
        rows = Rows.of(self.rows.snapshot())
        in_body = np.ones(len(rows.words), bool)
        in_body[rows.starts[:-1]] = in_body[rows.starts[:-1] + 1] = False
        centers = np.repeat(rows.keys, (np.diff(rows.starts) - BODY) // old.stride)
        entries = widened(rows.words[in_body], old, ranking)
        self.rows = RowTable()
        self.rows.put(Rows(*merged_rows(self.rows.store, ranking, centers, entries)))
