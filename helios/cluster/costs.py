"""The most memory that a piece of input can make a sampler use, which its size on the wire does not tell.

A 28-byte edge can change a row of 4 MiB, which is then sent to every shard. Writers cut records by these costs,
and samplers take on only so much at once.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from helios import limits
from helios.cluster import topics
from helios.query.model import ReservoirSpec
from helios.schema.model import EdgeType, Schema
from helios.updates.batches import B, Batch, EdgeBatch, NameBatch, kind_of, owner_keys, take
from helios.updates.padding import joined
from helios.wire.catalog import Catalog

WORK_BYTES = 256 << 20
"""What one record may cost, and what a sampler folds at once."""

_LEAST_BYTES = 256  # an update takes time however narrow it is
_WORTH_TRACKING_BYTES = 16 << 10


class Cost(NamedTuple):
    each_update: int
    each_vertex: int
    """For the rows of a vertex that any of the updates changes."""


def row_bytes(schema: Schema, table: ReservoirSpec | str) -> int:
    """The largest row of a reservoir table, or of a vertex type's."""
    if isinstance(table, ReservoirSpec):
        return 16 + table.size * _entry_bytes(schema.edges[table.edge])
    kind = schema.vertices[table]
    return 32 + limits.MAX_ID_BYTES * (kind.id == "string") + 8 * (kind.feature_words + len(kind.features))


def change_bytes(catalog: Catalog, table: ReservoirSpec | str) -> int:
    """For changing one row, and sending it wherever it may be subscribed."""
    users = [g for g in catalog.generations if table in g.plan.reservoirs or table in g.plan.vertex_tables]
    return row_bytes(catalog.schema, table) * max(1, sum(generation.shards for generation in users))


def cost_of(catalog: Catalog, batch: Batch | NameBatch) -> Cost:
    schema = catalog.schema
    if not isinstance(batch, EdgeBatch):
        return Cost(max(_LEAST_BYTES, row_bytes(schema, batch.vertex)), change_bytes(catalog, batch.vertex))
    each_vertex = sum(
        row_bytes(schema, spec) * generation.shards
        for generation in catalog.generations
        for spec in generation.plan.reservoirs
        if spec.edge == batch.edge and spec.sides & batch.side
    )
    return Cost(max(_LEAST_BYTES, _entry_bytes(schema.edges[batch.edge])), each_vertex)


def affordable_parts(batch: B, cost: Cost, work_bytes: int = WORK_BYTES) -> Iterator[B]:
    rows = max(1, work_bytes // sum(cost))
    if len(batch) <= rows:
        yield batch
    else:
        yield from (take(batch, slice(start, start + rows)) for start in range(0, len(batch), rows))


def weighed(wire_bytes: int, work_bytes: int) -> int:
    """A section's size for `pack`, so that a record is full when it is either large or costly."""
    return max(wire_bytes, work_bytes * topics.MESSAGE_BYTES // WORK_BYTES)


class Workload:
    """Gathers placed batches to fold together, so that a hub's row is merged and published once."""

    def __init__(self, work_bytes: int) -> None:
        self._work_bytes, self._cost_bytes = work_bytes, 0
        self._batches: list[Batch | NameBatch] = []
        self._changed: dict[object, set[int]] = defaultdict(set)

    def add(self, batch: Batch | NameBatch, cost: Cost) -> Iterator[Iterator[Batch | NameBatch]]:
        """Gives what `take` would, each time that there is as much as can be afforded."""
        for part in affordable_parts(batch, cost, self._work_bytes):
            self._batches.append(part)
            vertices = len(part)
            if cost.each_vertex > _WORTH_TRACKING_BYTES:
                changed = self._changed[kind_of(part)]
                before = len(changed)
                changed.update(owner_keys(part).tolist())
                vertices = len(changed) - before
            self._cost_bytes += len(part) * cost.each_update + vertices * cost.each_vertex
            if self._cost_bytes >= self._work_bytes:
                yield self.take()

    def take(self) -> Iterator[Batch | NameBatch]:
        batches, self._batches, self._cost_bytes = self._batches, [], 0
        self._changed.clear()
        return joined(batches)


def _entry_bytes(edge: EdgeType) -> int:
    return 24 + {None: 0, "int": 8, "string": limits.MAX_ID_BYTES}[edge.id] + 8 * edge.feature_words
