"""The store: whole edge types by their ends, and the vertices that they join."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from helios.kernels.hashing import SHARD_STREAM, places_of
from helios.kernels.store.lanes import NO_UPPER_BOUND
from helios.query.model import Plan, Traversal, Walk
from helios.schema.model import BOTH, DESTINATION, SOURCE, Schema
from helios.store.arrays import give_back_freed_memory
from helios.store.edges import LINKS, SUMS, Edges
from helios.store.holding import Holding
from helios.store.lane import Gaps, IndexName
from helios.store.turns import Turns
from helios.store.vertices import VertexTable
from helios.tables.entries import keys_of
from helios.updates.batches import BEFORE_ALL_US, NEVER_US, B, Batch, EdgeBatch, NameBatch, size_bytes, take
from helios.updates.padding import joined

_BUFFER_BYTES, _LARGE_WRITE_BYTES = 512 << 20, 4 << 20
_PART_BYTES, _WIDE_ROW_BYTES = 8 << 20, 320
_SWEEPS_A_TTL = 16
_FEW_VERTICES = 1024


class Store:
    """One thread writes it, and any number read it, inside `turns.reading()`.

    With a holding it keeps only that, and no past. Without one it keeps everything, and makes a lane by an edge
    type's other end when that is first needed: then its user must keep reads apart from each other too.
    """

    def __init__(self, schema: Schema, holding: Holding | None = None) -> None:
        self.schema, self.holding, self.newest_us, self.turns = schema, holding, BEFORE_ALL_US, Turns()
        self.vertices = {name: VertexTable(kind, holding is None) for name, kind in schema.vertices.items()}
        self.edges: dict[tuple[str, int], Edges] = {}
        self.tallies: list[list[np.ndarray]] = []
        """PageRank's working arrays, between requests."""
        self._buffered: list[Batch | NameBatch] = []
        self._buffered_bytes, self._swept_us, self._renumbered_at = 0, BEFORE_ALL_US, _FEW_VERTICES
        for edge, sides in sorted(holding.lanes) if holding else ():
            self.edges_by(edge, sides)

    @property
    def nbytes(self) -> int:
        lanes = [lane for edges in self.edges.values() for lane in edges.lanes]
        return sum(part.nbytes for part in (*lanes, *self.vertices.values()))  # type: ignore[attr-defined]

    @property
    def edge_count(self) -> int:
        """An edge counts once for each end by which it is held."""
        return sum(edges.standing.count for edges in self.edges.values())

    def add(self, batch: Batch) -> None:
        """Takes IDs as the user gave them."""
        batch = take(batch, np.arange(len(batch)))  # a copy, since the caller may reuse its arrays
        if isinstance(batch, EdgeBatch):
            kind = self.schema.edges[batch.edge]
            src, dst = self._keys(kind.source, batch.src), self._keys(kind.destination, batch.dst)
            self.add_keyed(replace(batch, src=src, dst=dst))
        else:
            self.add_keyed(replace(batch, ids=self._keys(batch.vertex, batch.ids)))

    def add_keyed(self, batch: Batch | NameBatch) -> None:
        """The batch shows after `settle`, or sooner."""
        if not isinstance(batch, NameBatch):
            self.newest_us = int(batch.time_us.max(initial=self.newest_us))
        if self._is_wanted(batch):
            self._buffered.append(replace(batch, side=0, placed=0) if isinstance(batch, EdgeBatch) else batch)
            self._buffered_bytes += size_bytes(batch)
        if self._buffered_bytes > _BUFFER_BYTES:
            self.settle()

    def settle(self) -> None:
        self.turns.require_whole()
        if not self._buffered:
            return
        self._buffered = list(joined(self._buffered))
        while self._buffered:
            with self.turns.writing():
                self._apply(self._buffered.pop())
        if self._buffered_bytes > _LARGE_WRITE_BYTES:
            give_back_freed_memory()
        self._buffered_bytes = 0

    def edges_by(self, edge: str, sides: int) -> Edges:
        if (edge, sides) not in self.edges:
            numberings = {name: table.numbering for name, table in self.vertices.items()}
            edges = Edges(self.schema, edge, sides, numberings, keeps_past=self.holding is None)
            if by_other_end := self.edges.get((edge, BOTH ^ sides)):
                for batch in by_other_end.exported():
                    edges.add(_turned(batch))
            self.edges[edge, sides] = edges
        return self.edges[edge, sides]

    def prepare(self, plan: Plan) -> None:
        """Builds the lanes and indexes that a plan needs for the present."""
        needs: list[tuple[str, int, Sequence[IndexName | Gaps]]] = [
            (spec.edge, spec.sides, [IndexName("ranks", spec.strategy, spec.half_life_us, self.schema.salt)])
            for spec in plan.reservoirs
        ]
        needs += [
            (spec.edge, spec.sides, [Gaps(spec.conditions)]) for spec in plan.reservoirs if spec.conditions
        ]
        if plan.traversal:
            needs += [(way.edge, way.sides, indexes_for(plan.traversal)) for way in plan.traversal.ways]
        for edge, sides, names in needs:
            edges = self.edges_by(edge, sides)
            for name in names:
                edges.index(edges.lane_at(NO_UPPER_BOUND), name)

    def adopt(self, schema: Schema) -> None:
        self.settle()
        with self.turns.writing():
            self.schema = schema
            for name, kind in schema.vertices.items():
                self.vertices.setdefault(name, VertexTable(kind, self.holding is None)).adopt(kind)
            for edges in self.edges.values():
                edges.adopt(schema)

    def forget(self, clock_us: int, kept_keys: Callable[[str], np.ndarray] | None = None) -> None:
        """Frees what has expired by this clock, so no later read may have an earlier one.

        It may number its vertices again. Then `kept_keys` gives those of a type that need a number in any case.
        """
        lanes = [(lane, edges.kind.ttl_us) for edges in self.edges.values() for lane in edges.lanes]
        lanes += [
            (values.lane, table.kind.ttl_us)
            for table in self.vertices.values()
            for values in table.all_values
        ]
        expiring = [(lane, ttl_us) for lane, ttl_us in lanes if ttl_us]
        if not expiring or clock_us < self._swept_us + min(ttl_us for _, ttl_us in expiring) // _SWEEPS_A_TTL:
            return
        self._swept_us = clock_us
        for lane, ttl_us in expiring:
            with self.turns.writing():
                lane.drop_expired(ttl_us, clock_us)
        if self._vertex_count() > 2 * self._renumbered_at:
            self._renumber(clock_us, kept_keys)

    def _vertex_count(self) -> int:
        return sum(table.numbering.count for table in self.vertices.values())

    def _renumber(self, clock_us: int, kept_keys: Callable[[str], np.ndarray] | None) -> None:
        """Copies what is left into a new store, which has no numbers for the vertices that are gone."""
        fresh = Store(self.schema, self.holding)
        for name, old in self.vertices.items():
            old.copy_to(fresh.vertices[name], clock_us)
            if kept_keys:
                fresh.vertices[name].numbering.give(kept_keys(name))
        for key, edges in self.edges.items():
            copy = fresh.edges_by(*key)
            for batch in edges.exported():
                copy.add(batch)
            for index in edges.standing.indexes:
                copy.index(copy.standing, index)
        with self.turns.writing():
            self.vertices, self.edges, self.tallies = fresh.vertices, fresh.edges, []
        self._renumbered_at = max(self._vertex_count(), _FEW_VERTICES)

    def _keys(self, vertex: str, ids: np.ndarray) -> np.ndarray:
        keys = keys_of(ids)
        if ids.dtype.kind == "S":
            self.add_keyed(NameBatch(vertex, keys, ids, np.full(len(ids), NEVER_US)))
        return keys

    def _is_wanted(self, batch: Batch | NameBatch) -> bool:
        if self.holding is None:
            return True
        if isinstance(batch, EdgeBatch):
            return any(edge == batch.edge for edge, _ in self.holding.lanes)
        return batch.vertex in (self.holding.named if isinstance(batch, NameBatch) else self.holding.featured)

    def _apply(self, batch: Batch | NameBatch) -> None:
        if not isinstance(batch, EdgeBatch):
            keys = batch.keys if isinstance(batch, NameBatch) else batch.ids
            for part in self._own_parts(batch, keys):
                self.vertices[batch.vertex].add(part)
            return
        for edges in self._lanes_of(batch.edge):
            for side, view in ((SOURCE, batch), (DESTINATION, _turned(batch))):
                for rows in self._own_parts(view, view.src) if edges.sides & side else ():
                    edges.add(rows)

    def _lanes_of(self, edge: str) -> Iterator[Edges]:
        if all(name != edge for name, _ in self.edges):
            kind = self.schema.edges[edge]
            self.edges_by(edge, BOTH if not kind.directed and kind.source == kind.destination else SOURCE)
        return (edges for (name, _), edges in self.edges.items() if name == edge)

    def _own_parts(self, batch: B, keys: np.ndarray) -> Iterator[B]:
        """This shard's rows. A write copies its rows several times, so wide ones go a few vertices at a time."""
        if self.holding and self.holding.shards > 1:
            own = places_of(keys, SHARD_STREAM, self.holding.shards) == self.holding.shard
            if self.holding.with_far_ends and isinstance(batch, EdgeBatch):
                own |= places_of(batch.dst, SHARD_STREAM, self.holding.shards) == self.holding.shard
            batch, keys = take(batch, own), keys[own]
        size = size_bytes(batch)
        if size <= max(_PART_BYTES, _WIDE_ROW_BYTES * len(batch)):
            yield batch
            return
        for rows in np.array_split(np.argsort(keys, kind="stable"), -(-size // _PART_BYTES)):
            yield take(batch, rows)


def indexes_for(traversal: Traversal) -> list[IndexName]:
    if not isinstance(traversal.method, Walk):
        return []
    return [SUMS] * (traversal.bias == "EdgeWeight") + [LINKS] * (traversal.method.q != 1)


def _turned(batch: EdgeBatch) -> EdgeBatch:
    return replace(batch, src=batch.dst, dst=batch.src)
