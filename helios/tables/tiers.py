"""Keeps a partition's changing edges apart by how wide they are.

A store holds all of a center's edges at one width. A hub's million plain edges must not take on the width of its one
edge with an embedding, so those are in different tiers, and the hub's row is the best of its rows in all tiers.
"""

from collections.abc import Mapping

import numpy as np
from msgspec.structs import replace

from helios.kernels.hashing import number_keys
from helios.kernels.rows import BODY
from helios.kernels.widths import ID_WORDS, held_widths
from helios.query.model import ReservoirSpec
from helios.schema.model import Schema
from helios.tables.changing import ChangingReservoirs
from helios.tables.entries import Width, edge_widths
from helios.tables.reservoirs import Reservoirs, alike
from helios.tables.rows import NO_ROWS, Rows, RowTable
from helios.updates.batches import EdgeBatch, concatenate, take

_TIER_WORDS = np.array([8, 48, 256, 1536])  # the most that ID and features take in each tier but the last


class TieredReservoirs(Reservoirs):
    """With one tier, as most tables have, `rows` is that tier's own."""

    def __init__(self, schema: Schema, spec: ReservoirSpec) -> None:
        self._tiers: dict[int, ChangingReservoirs] = {}
        super().__init__(schema, spec)

    @property
    def nbytes(self) -> int:
        own = self.rows.nbytes if len(self._tiers) > 1 else 0
        return own + sum(tier.nbytes for tier in self._tiers.values())

    def adopt(self, schema: Schema) -> None:
        super().adopt(schema)
        for tier in self._tiers.values():
            tier.adopt(schema)

    def _fold_kept(self, batch: EdgeBatch, clock_us: int) -> Rows:
        numbers = _TIER_WORDS.searchsorted(edge_widths(self._edge, batch).sum(axis=1))
        if self._edge.kind == "event" and self._spec.keeps_failing_edges(self._edge):
            numbers[:] = 0  # two records of one event must meet, and only a state edge can be moved
        parts: list[tuple[int, EdgeBatch]] = []
        if self._edge.kind == "state" and not self._stays_one_tier(numbers):
            numbers, parts = self._beside_earlier_states(batch, np.broadcast_to(numbers, len(batch)))
        if self._stays_one_tier(numbers):
            return self._tier(int(numbers[0]))._fold_kept(batch, clock_us)
        numbers = np.broadcast_to(numbers, len(batch))
        parts += [(number, take(batch, numbers == number)) for number in np.unique(numbers).tolist()]
        changed = []
        for tier, part in [(self._tier(number), part) for number, part in parts]:
            changed.append(rows := tier._fold_kept(part, clock_us))
            tier.rows.put(rows)
        return self._best_of_all_tiers(Rows.joined(changed).keys)

    def due(self, clock_us: int) -> np.ndarray:
        self._drop_empty_tiers()
        return np.concatenate([NO_ROWS.words, *(tier.due(clock_us) for tier in self._tiers.values())])

    def expire(self, centers: np.ndarray, clock_us: int) -> Rows:
        changed = [tier.expire(centers, clock_us) for tier in self._tiers.values()]
        if len(changed) < 2:
            return Rows.joined(changed)
        for tier, rows in zip(self._tiers.values(), changed, strict=True):
            tier.rows.put(rows)
        return self._best_of_all_tiers(Rows.joined(changed).keys)

    def snapshot(self) -> dict[str, np.ndarray]:
        self._drop_empty_tiers()
        arrays = {"tiers": np.array(list(self._tiers), np.int64)}
        for number, tier in self._tiers.items():
            arrays |= {f"{number}/{name}": array for name, array in tier.snapshot().items()}
        return arrays | ({"rows": self.rows.snapshot()} if len(self._tiers) > 1 else {})

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        if "tiers" not in arrays:
            self._tier(int(_TIER_WORDS.searchsorted(sum(self._first_formats_width(arrays))))).restore(arrays)
            return
        for number in arrays["tiers"].tolist():
            own = {
                name.partition("/")[2]: array
                for name, array in arrays.items()
                if name.startswith(f"{number}/")
            }
            self._tier(number).restore(own)
        if "rows" in arrays:
            self.rows = RowTable()
            self.rows.put(Rows.of(arrays["rows"]))

    def _stays_one_tier(self, numbers: np.ndarray) -> bool:
        return len(self._tiers.keys() | {int(numbers.min()), int(numbers.max())}) == 1

    def _tier(self, number: int) -> ChangingReservoirs:
        if number not in self._tiers:
            self._tiers[number] = tier = ChangingReservoirs(self._schema, self._spec)
            if len(self._tiers) == 1:
                self.rows = tier.rows
            elif any(other.rows is self.rows for other in self._tiers.values()):
                shared, self.rows = self.rows, RowTable()
                self.rows.put(Rows.of(shared.snapshot()))
        return self._tiers[number]

    def _drop_empty_tiers(self) -> None:
        self._tiers = {number: tier for number, tier in self._tiers.items() if not tier.is_empty}
        if len(self._tiers) == 1:
            [tier] = self._tiers.values()
            self.rows = tier.rows

    def _beside_earlier_states(
        self, batch: EdgeBatch, needed: np.ndarray
    ) -> tuple[np.ndarray, list[tuple[int, EdgeBatch]]]:
        """The records of one edge must meet, so each goes to the widest tier that any of them needs or is in.

        Gives the records' tiers, and what to fold in which tier to bring the earlier ones there.
        """
        # Two edges that get one number only share a wider tier than they need.
        distinct, edges = number_keys(batch.src * np.int64(0x2545F4914F6CDD1D) + batch.dst)
        widest = np.zeros(len(distinct), np.int64)
        np.maximum.at(widest, edges, needed)
        held_in = np.full(len(batch), -1)
        for number in sorted(self._tiers):
            held_in[self._tiers[number].states(batch)[0]] = number
        np.maximum.at(widest, edges, held_in)
        numbers, moves = widest[edges], []
        for number, tier in self._tiers.items():
            for wider in np.unique(numbers[(held_in == number) & (numbers > number)]).tolist():
                earlier = concatenate(tier.states(take(batch, (held_in == number) & (numbers == wider)))[1])
                moves += [(wider, earlier), (number, replace(earlier, deleted=np.ones(len(earlier), bool)))]
        return numbers, moves

    def _best_of_all_tiers(self, centers: np.ndarray) -> Rows:
        centers = np.unique(centers)
        tables = [tier.rows for tier in self._tiers.values()]
        widths = np.max([held_widths(table.store.arena, table.find(centers)) for table in tables], axis=0)
        held = widths[:, ID_WORDS] >= 0
        empty = np.column_stack([centers[~held], np.full(len(centers) - held.sum(), BODY)])
        best = [Rows.of(empty.reshape(-1))]
        for words, members in alike(widths[held], np.arange(held.sum())):
            width = Width(*words)
            rows = Rows.joined([tier.rows_at(width, centers[held][members]) for tier in self._tiers.values()])
            best.append(self._with_entries_of(rows, RowTable(), width))
        return Rows.joined(best)
