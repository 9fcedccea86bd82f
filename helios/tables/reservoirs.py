"""The reservoir table of one partition, for edges that never leave."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from helios.kernels.hashing import group_rows, number_keys
from helios.kernels.priority import RANDOM, Ranking, leads_of
from helios.kernels.reservoir import merged_rows
from helios.kernels.rows import BODY
from helios.kernels.widths import FEATURE_WORDS, ID_WORDS, held_widths, laid_out, needed_widths
from helios.query.model import ReservoirSpec
from helios.schema.model import Schema
from helios.tables.conditions import passing
from helios.tables.entries import Width, edge_widths, fitted, pack_entries, ranking_for
from helios.tables.rows import NO_ROWS, Rows, RowTable
from helios.updates.batches import EdgeBatch, owner_keys, take

_WORTH_SORTING_WORDS = 1024  # in a row
_WORTH_SIFTING_WORDS = 64  # in an entry


class Reservoirs:
    """`fold` and `expire` give the rows that change. The caller compares them with `rows`, then puts them.

    Each row is only as wide as its own edges need, so one long edge ID or wide feature widens no other row.
    """

    def __init__(self, schema: Schema, spec: ReservoirSpec) -> None:
        self.rows = RowTable()
        self._spec = spec
        self._widths: set[Width] = set()
        """The width of every row, and maybe more."""
        self.adopt(schema)

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes

    def adopt(self, schema: Schema) -> None:
        """Follows an edit of the graph file, which may have added features."""
        self._schema, self._edge = schema, schema.edges[self._spec.edge]
        self._rankings: dict[Width, Ranking] = {}

    def fold(self, batch: EdgeBatch, clock_us: int) -> Rows:
        """Takes a placed batch, whose `side` is where the centers are. What is due must have been expired."""
        batch = self._worth_keeping(batch, clock_us)
        return self._fold_kept(batch, clock_us) if len(batch) else NO_ROWS

    def _worth_keeping(self, batch: EdgeBatch, clock_us: int) -> EdgeBatch:
        spec, lifetime_us = self._spec, self._spec.lifetime_us(self._edge)
        if lifetime_us is not None:
            live = batch.time_us > clock_us - lifetime_us
            batch = batch if live.all() else take(batch, live)
        if spec.conditions and not spec.keeps_failing_edges(self._edge):
            batch = take(batch, passing(spec.conditions, batch.weight, batch.features))
        return batch

    def _fold_kept(self, batch: EdgeBatch, clock_us: int) -> Rows:
        widths = edge_widths(self._edge, batch)
        width = Width(*widths[0].tolist())
        if len(widths) == 1 and self._widths <= {width}:
            self._widths.add(width)
            return self._fold_at(width, batch, clock_us)
        keys, groups = number_keys(owner_keys(batch))
        held = self._held_widths(keys)
        needed = held.copy()
        for part in (ID_WORDS, FEATURE_WORDS):
            np.maximum.at(needed[:, part], groups, np.broadcast_to(widths[:, part], len(batch)))
        widening = (held[:, ID_WORDS] >= 0) & (held != needed).any(axis=1)
        changed = []
        for (*words, widens), rows in alike(np.column_stack([needed, widening]), groups):
            self._widths.add(width := Width(*words))
            changed.append(self._fold_mixed(width, take(batch, rows), clock_us, bool(widens)))
        return Rows.joined(changed)

    def due(self, clock_us: int) -> np.ndarray:
        """The centers that may have something to expire. It is asked once for each time, so expire them all."""
        return NO_ROWS.words

    def expire(self, centers: np.ndarray, clock_us: int) -> Rows:
        return NO_ROWS

    def rows_at(self, width: Width, centers: np.ndarray) -> Rows:
        """Copies of the rows that these centers have, none of which may be wider."""
        positions = self.rows.find(centers)
        positions = positions[positions >= 0]
        return Rows.of(laid_out(self.rows.store.arena, positions, np.full((len(positions), 2), width)))

    def snapshot(self) -> dict[str, np.ndarray]:
        """Copies, which later folds leave alone."""
        return {
            "rows": self.rows.snapshot(),
            "widths": np.array(sorted(self._widths), np.int64).reshape(-1, 2),
        }

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Fills a new table from a snapshot taken under the same schema."""
        rows = Rows.of(arrays["rows"])
        if "widths" in arrays:
            self._widths = {Width(*width) for width in arrays["widths"].tolist()}
        elif rows.size:
            rows = self._narrowed(rows, self._first_formats_width(arrays))
        self.rows.put(rows)

    def _first_formats_width(self, arrays: Mapping[str, np.ndarray]) -> Width:
        """Format 1 gave all the rows of a table one width."""
        return Width(int(arrays["id_words"][0]), self._edge.feature_words)

    def _ranking(self, width: Width) -> Ranking:
        if width not in self._rankings:
            self._rankings[width] = ranking_for(self._schema, self._spec, *width)
        return self._rankings[width]

    def _held_widths(self, centers: np.ndarray) -> np.ndarray:
        return held_widths(self.rows.store.arena, self.rows.find(centers))

    def _fold_at(self, width: Width, batch: EdgeBatch, clock_us: int) -> Rows:
        """For centers that have this width, or no edges."""
        return self._merged(self.rows, width, batch)

    def _fold_mixed(self, width: Width, batch: EdgeBatch, clock_us: int, widens: bool) -> Rows:
        """For edges of this width or less. With `widens`, their centers are narrower now."""
        table = self.rows
        if widens:
            table = RowTable()
            table.put(self.rows_at(width, np.unique(owner_keys(batch))))
        if sum(width) < _WORTH_SIFTING_WORDS:
            return self._narrowed(self._merged(table, width, batch), width)
        # Most edges lose, so only the best of each width are made as wide as their rows.
        widths, best = np.broadcast_to(edge_widths(self._edge, batch), (len(batch), 2)), []
        for words, members in alike(widths, np.arange(len(batch))):
            rows = self._merged(RowTable(), Width(*words), take(batch, members))
            best.append(Rows.of(laid_out(rows.words, rows.starts[:-1], np.full((rows.size, 2), width))))
        return self._with_entries_of(Rows.joined(best), table, width)

    def _with_entries_of(self, rows: Rows, table: RowTable, width: Width) -> Rows:
        """The rows of a table that change when it takes in these, of which a center may have several."""
        ranking = self._ranking(width)
        centers = np.repeat(rows.keys, (np.diff(rows.starts) - BODY) // ranking.stride)
        entries = np.delete(rows.words, np.concatenate([rows.starts[:-1], rows.starts[:-1] + 1]))
        best_last = entries.reshape(-1, ranking.stride)[::-1].flatten()
        return self._narrowed(
            Rows(*merged_rows(table.store, ranking, centers[::-1].copy(), best_last)), width
        )

    def _merged(self, table: RowTable, width: Width, batch: EdgeBatch) -> Rows:
        centers, entries, _ = self._packed(width, batch, best_last=True)
        return Rows(*merged_rows(table.store, self._ranking(width), centers, entries))

    def _packed(
        self, width: Width, batch: EdgeBatch, best_last: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Centers, entries and deletes."""
        ranking, deleted = self._ranking(width), batch.deleted
        centers, entries = pack_entries(self._edge, ranking, fitted(self._edge, batch, width), batch.side)
        if ranking.strategy == RANDOM or ranking.size * ranking.stride < _WORTH_SORTING_WORDS:
            return centers, entries, deleted
        # In the wrong order, each edge would push the whole of a large row along, only to be pushed out.
        order = np.argsort(leads_of(ranking, entries), kind="stable")[:: 1 if best_last else -1]
        entries = entries.reshape(-1, ranking.stride).take(order, axis=0).reshape(-1)
        return centers[order], entries, None if deleted is None else deleted[order]

    def _narrowed(self, rows: Rows, width: Width) -> Rows:
        """For rows of this width, which an edge that needed it may have left, or never entered."""
        needed = needed_widths(rows.words, rows.starts[:-1], self._ranking(width).features)
        if (needed == width).all():
            self._widths.add(width)
            return rows
        self._widths |= {Width(*each) for each in np.unique(needed, axis=0).tolist()}
        return Rows.of(laid_out(rows.words, rows.starts[:-1], needed))


def alike(traits: np.ndarray, groups: np.ndarray) -> Iterator[tuple[list[int], np.ndarray]]:
    """Each distinct row of `traits`, and the members of the groups that have it. A trait is below 2^16."""
    place_values = 2 ** (16 * np.arange(traits.shape[1]))
    distinct, numbers = number_keys(traits @ place_values)
    order, bounds = group_rows(numbers[groups], len(distinct))
    for start, end in pairwise(bounds[: len(distinct) + 1].tolist()):
        yield traits[groups[order[start]]].tolist(), order[start:end]
