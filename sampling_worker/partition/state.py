"""One logical partition, as a state machine with no I/O, clock or randomness.

Its state is a function of the `history` and `wants` records that it has folded, however the two were
interleaved. Each fold takes an outbox for what follows from it, or None in a replay, which emits nothing.
"""

import logging
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from helios.cluster import topics
from helios.cluster.costs import WORK_BYTES, Cost, Workload, cost_of
from helios.cluster.history import checked_sections
from helios.cluster.placement import is_first_copy, passed_on, to_history
from helios.errors import CorruptData, InvalidInput
from helios.kernels.hashing import BUCKET_STREAM, group_rows, places_of
from helios.kernels.subscriptions import Source
from helios.log.interface import Address, Fetched
from helios.query.model import ReservoirSpec
from helios.schema.model import BOTH, DESTINATION, SOURCE
from helios.tables.rows import Rows
from helios.tables.vertices import VertexChanges
from helios.updates.batches import BEFORE_ALL_US, EdgeBatch, NameBatch, kind_of, owner_keys, take
from helios.updates.padding import joined
from helios.wire.catalog import Catalog, Generation
from helios.wire.envelope import is_damaged
from helios.wire.messages import Arrivals, Placed, Settled
from sampling_worker.partition.arrivals import note_arrivals
from sampling_worker.partition.expiry import LAST_KEY, Expiry
from sampling_worker.partition.outbox import Outbox
from sampling_worker.partition.publisher import TableName
from sampling_worker.partition.rejections import rejection
from sampling_worker.partition.tables import SavedTables, Tables
from sampling_worker.partition.ties import Ties

_EDGES_AT_ONCE = 8192
_MOST_SET_ASIDE = 1000  # they are in every report
_logger = logging.getLogger("helios.sampling")


class Backfill(Struct):
    """The part of the past that new tables, or edges' other ends, have yet to see."""

    tables: list[ReservoirSpec]
    sides: dict[str, int]
    """The ends by which each edge type has newly become needed."""
    position: int
    end: int

    def holds_up(self, generation: Generation) -> bool:
        return any(
            spec in self.tables or spec.sides & self.sides.get(spec.edge, 0)
            for spec in generation.plan.reservoirs
        )


class State(Struct):
    """Everything but the tables."""

    catalog: Catalog | None = None
    backfill: Backfill | None = None
    clock_us: int = BEFORE_ALL_US
    newest_us: int = BEFORE_ALL_US
    lost_below: int = 0
    updates: int = 0


class SavedPartition(Struct):
    state: State
    tables: SavedTables
    ties: list[Settled] = []


class Partition:
    def __init__(self, number: int, work_bytes: int = WORK_BYTES) -> None:
        self.number, self.work_bytes = number, work_bytes
        self.state = State()
        self.tables, self.ties = Tables(), Ties()
        self.expiry: Expiry | None = None
        """While there is one, nothing else may be folded."""
        # These count what was emitted, so a replay takes them from the report.
        self.rejected, self.arrivals = 0, Arrivals()
        self.passed_on: dict[str, dict[int, int]] = {}
        self.set_aside: list[int] = []
        self._history = Address(topics.HISTORY, number)
        self._costs: dict[object, Cost] = {}
        """Of each kind of batch, under the present catalog."""

    @property
    def catalog(self) -> Catalog:
        if self.state.catalog is None:
            raise CorruptData("it stands before the graph's first catalog")
        return self.state.catalog

    def fold_history(self, fetched: Fetched, outbox: Outbox | None) -> int:
        """Gives the number of records that it took before the step was full."""
        load, taken = Workload(self.work_bytes), 0
        for offset, value in zip(fetched.offsets, fetched.values, strict=True):
            for section in self._sections(offset, value, outbox):
                if isinstance(section, Catalog):
                    self._fold_updates(load.take(), outbox)
                    self._adopt(section, offset, live=outbox is not None)
                else:
                    for batches in load.add(section, self._cost_of(section)):
                        self._fold_updates(batches, outbox)
            taken += 1
            if outbox and outbox.full:
                break
        self._fold_updates(load.take(), outbox)
        return taken

    def fold_past(self, fetched: Fetched, outbox: Outbox | None) -> None:
        """Moves the backfill on. Its tables are not published yet, and folding an edge twice is harmless."""
        backfill, load, position = self.state.backfill, Workload(self.work_bytes), fetched.position
        assert backfill is not None
        lacking: list[EdgeBatch] = []

        def fold(batches: Iterable[Placed]) -> None:
            for batch in batches:
                assert isinstance(batch, EdgeBatch)
                self._fold_edges(batch, backfill.tables, None)

        for offset, value in zip(fetched.offsets, fetched.values, strict=True):
            if outbox and outbox.full and offset > fetched.offsets[0]:
                position = offset
                break
            for batch in self._sections(offset, value, None):
                if not isinstance(batch, EdgeBatch):
                    continue
                for batches in load.add(batch, self._cost_of(batch)):
                    fold(batches)
                side = backfill.sides.get(batch.edge, 0) & ~batch.placed
                if side and offset >= self.passed_on.get(batch.edge, {}).get(side, 0):
                    lacking.append(batch)
        fold(load.take())
        for batch in joined(lacking) if outbox else ():
            assert outbox is not None
            self._pass_on(batch, outbox)
        self.state.backfill = None if position >= backfill.end else replace(backfill, position=position)

    def begin_expiry(self, clock_us: int) -> None:
        if clock_us <= self.state.clock_us:
            return
        if self.state.catalog is None:
            self.state.clock_us = clock_us
        else:
            self.expiry = Expiry(clock_us, self.tables, self.catalog, self.work_bytes)

    def expire_more(self, outbox: Outbox | None, last_key: int = LAST_KEY) -> None:
        expiry = self.expiry
        assert expiry is not None
        for name, keys in expiry.next_keys(last_key).items():
            if isinstance(name, str):
                self._replace_vertices(name, self.tables.vertices[name].expire(keys, expiry.clock_us), outbox)
            else:
                self._replace(name, self.tables.reservoirs[name].expire(keys, expiry.clock_us), outbox)
        if expiry.done:
            self.state.clock_us, self.expiry = expiry.clock_us, None

    def lose_subscriptions(self, below: int) -> None:
        """Gives up the generations whose wants are gone. The coordinator builds new ones from the tables."""
        self.state.lost_below = max(self.state.lost_below, below)
        if self.state.catalog:
            self.tables.follow(self.state.catalog, self.state.lost_below)

    def save(self) -> SavedPartition:
        return SavedPartition(replace(self.state), self.tables.save(), self.ties.save())

    def restore(self, saved: SavedPartition) -> None:
        self.state, self._costs = saved.state, {}
        self.tables.restore(saved.tables, self.catalog, saved.state.lost_below)
        self.ties.restore(saved.ties)

    def reject(
        self, reason: str, address: Address, offset: int | None, record: bytes, outbox: Outbox | None
    ) -> None:
        if outbox:
            _logger.warning("set aside a record of %s[%d] at offset %s: %s", *address, offset, reason)
            outbox.append([rejection(reason, address, offset, record)])
            self.rejected += 1

    def _sections(self, offset: int, value: bytes, outbox: Outbox | None) -> list[Placed | Catalog]:
        try:
            return checked_sections(value, self.state.catalog.schema if self.state.catalog else None)
        except InvalidInput as error:
            self.reject(str(error), self._history, offset, value, outbox)
            if outbox and is_damaged(value) and len(self.set_aside) < _MOST_SET_ASIDE:
                self.set_aside.append(offset)
            return []

    def _cost_of(self, batch: Placed) -> Cost:
        if (kind := kind_of(batch)) not in self._costs:
            self._costs[kind] = cost_of(self.catalog, batch)
        return self._costs[kind]

    def _adopt(self, catalog: Catalog, offset: int, live: bool) -> None:
        old, self.state.catalog, self._costs = self.state.catalog, catalog, {}
        tables = self.tables.follow(catalog, self.state.lost_below)
        sources = {source.key for source in catalog.sources.values()}
        for source in old.sources.values() if old else ():
            if source.key not in sources:
                self.ties.forget_inputs(f"{source.key}:")
        known = old.schema.edges if old else {}
        tables = [spec for spec in tables if spec.edge in known]
        gained = {edge: catalog.needed_sides(edge) & ~old.needed_sides(edge) for edge in known if old}
        unfinished = self.state.backfill or Backfill([], {}, 0, 0)
        for edge in known if old and live else ():
            assert old is not None
            # Every edge so far has its copy for these ends, should they be needed again.
            lost = old.needed_sides(edge) & ~catalog.needed_sides(edge) & ~unfinished.sides.get(edge, 0)
            for side in (SOURCE, DESTINATION):
                if lost & side:
                    self.passed_on.setdefault(edge, {})[side] = offset
        kept = [spec for spec in unfinished.tables if spec in self.tables.reservoirs]
        sides = {
            edge: (gained[edge] | unfinished.sides.get(edge, 0)) & catalog.needed_sides(edge)
            for edge in known
        }
        backfill = Backfill(kept + tables, {edge: sides[edge] for edge in sides if sides[edge]}, 0, offset)
        if not tables and not any(gained.values()):
            backfill.position, backfill.end = unfinished.position, unfinished.end
        self.state.backfill = backfill if backfill.tables or backfill.sides else None

    def _fold_updates(self, batches: Iterable[Placed], outbox: Outbox | None) -> None:
        for batch in batches:
            if not isinstance(batch, NameBatch):
                self.state.newest_us = max(self.state.newest_us, batch.time_us.item(batch.time_us.argmax()))
                self.state.updates += len(batch) * is_first_copy(batch)
                if outbox and is_first_copy(batch):
                    note_arrivals(
                        self.arrivals, self.catalog.schema, batch, self.state.clock_us, outbox.began_us
                    )
            if isinstance(batch, EdgeBatch):
                self._fold_edges(batch, self.tables.reservoirs, outbox)
                if outbox:
                    self._pass_on(batch, outbox)
                continue
            changes = self.tables.vertices[batch.vertex].fold(batch, self.state.clock_us)
            self._replace_vertices(batch.vertex, changes, outbox)
            if isinstance(batch, NameBatch):
                for name in np.unique(batch.names[changes.collides]).tolist():
                    reason = f"this {batch.vertex} ID has the same 64-bit key as another, so the two share their edges"
                    self.reject(reason, self._history, None, name, outbox)

    def _fold_edges(self, batch: EdgeBatch, specs: Iterable[ReservoirSpec], outbox: Outbox | None) -> None:
        specs = [spec for spec in specs if spec.edge == batch.edge and spec.sides & batch.side]
        for part in _by_center(batch) if specs else ():
            for spec in specs:
                self._replace(spec, self.tables.reservoirs[spec].fold(part, self.state.clock_us), outbox)

    def _pass_on(self, batch: EdgeBatch, outbox: Outbox) -> None:
        if ~batch.placed & BOTH and self.catalog.needed_sides(batch.edge) & ~batch.placed:
            outbox.append(to_history(self.catalog, [passed_on(batch)]))

    def _replace_vertices(self, name: str, changes: VertexChanges, outbox: Outbox | None) -> None:
        self._replace(name, changes.rows, outbox, changes.visible)

    def _replace(
        self, name: TableName, rows: Rows, outbox: Outbox | None, visible: np.ndarray | slice = slice(None)
    ) -> None:
        if outbox and len(starts := rows.starts[:-1][visible]):
            keys, new = rows.words[starts], Source(rows.words, starts)
            for publisher in self.tables.publishers.values():
                publisher.rows_changing(name, keys, new, outbox)
        self.tables.rows_of(name).put(rows)


def _by_center(batch: EdgeBatch) -> Iterable[EdgeBatch]:
    """Parts that share no center. A part's rows stay in the processor's cache from merging to storing."""
    count = len(batch) // _EDGES_AT_ONCE
    if count < 2:
        return [batch]
    order, bounds = group_rows(places_of(owner_keys(batch), BUCKET_STREAM, count), count)
    return (take(batch, order[start:end]) for start, end in pairwise(bounds[: count + 1].tolist()))
