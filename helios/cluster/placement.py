"""Deals checked batches out to the partitions of `history`."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
from msgspec.structs import replace

from helios.cluster import topics
from helios.cluster.costs import affordable_parts, cost_of, weighed
from helios.kernels.hashing import PARTITION_STREAM, group_rows, number_keys, places_of
from helios.log.interface import Address, Output
from helios.schema.model import BOTH, DESTINATION, SOURCE
from helios.tables.entries import keys_of
from helios.updates.batches import NEVER_US, Batch, EdgeBatch, NameBatch, owner_keys, size_bytes, split, take
from helios.updates.padding import without_padding
from helios.wire.catalog import Catalog
from helios.wire.envelope import SOURCES_VERSION
from helios.wire.messages import Placed, pack

_PASSED_ON = 4


def place(catalog: Catalog, batches: Iterable[Batch]) -> list[Output]:
    """The records to append, all together: every update beside the names that it needs."""
    return to_history(catalog, (part for batch in batches for part in _keyed(catalog, batch)))


def passed_on(batch: EdgeBatch) -> EdgeBatch:
    """The copy of a placed batch that its other end needs."""
    return replace(batch, side=BOTH ^ batch.side, placed=BOTH | _PASSED_ON)


def is_first_copy(batch: Batch) -> bool:
    """True for exactly one placed copy of each update."""
    return (
        not isinstance(batch, EdgeBatch)
        or batch.placed == batch.side
        or (batch.placed, batch.side) == (BOTH, SOURCE)
    )


def to_history(catalog: Catalog, batches: Iterable[Placed]) -> list[Output]:
    sections: dict[int, list[tuple[object, int]]] = defaultdict(list)
    version = 1
    for batch in chain.from_iterable(map(without_padding, batches)):
        if getattr(batch, "clears", None):
            version = SOURCES_VERSION
        cost = cost_of(catalog, batch)
        for partition, rows in rows_by_partition(owner_keys(batch), catalog.schema.partitions):
            sections[partition] += [
                (part, weighed(size_bytes(part), len(part) * sum(cost)))
                for affordable in affordable_parts(take(batch, rows), cost)
                for part in split(affordable, topics.MESSAGE_BYTES)
            ]
    return [
        (Address(topics.HISTORY, partition), message)
        for partition, owned in sections.items()
        for message in pack(owned, topics.MESSAGE_BYTES, version)
    ]


def rows_by_partition(keys: np.ndarray, partitions: int) -> Iterator[tuple[int, np.ndarray]]:
    order, bounds = group_rows(places_of(keys, PARTITION_STREAM, partitions), partitions)
    for partition in np.flatnonzero(np.diff(bounds)).tolist():
        yield partition, order[bounds[partition] : bounds[partition + 1]]


def _keyed(catalog: Catalog, batch: Batch) -> Iterator[Placed]:
    if isinstance(batch, EdgeBatch):
        edge, sides = catalog.schema.edges[batch.edge], catalog.placement(batch.edge)
        src, dst = keys_of(batch.src), keys_of(batch.dst)
        for side in (SOURCE, DESTINATION):
            if sides & side:
                yield replace(batch, src=src, dst=dst, side=side, placed=sides)
        yield from _names(edge.source, batch.src, src, batch, edge.ttl_us)
        yield from _names(edge.destination, batch.dst, dst, batch, edge.ttl_us)
    else:
        keys = keys_of(batch.ids)
        yield replace(batch, ids=keys)
        yield from _names(batch.vertex, batch.ids, keys, batch, catalog.schema.vertices[batch.vertex].ttl_us)


def _names(
    vertex: str, ids: np.ndarray, keys: np.ndarray, batch: Batch, ttl_us: int | None
) -> Iterator[NameBatch]:
    if ids.dtype.kind != "S":
        return
    until = np.full(len(ids), NEVER_US) if ttl_us is None else batch.time_us + ttl_us
    named = NameBatch(vertex, keys, ids, until)
    if batch.deleted is not None:
        named = take(named, ~batch.deleted)
    distinct, numbers = number_keys(named.keys)
    chosen = np.empty(len(distinct), np.int64)
    chosen[numbers] = np.arange(len(numbers))
    np.maximum.at(named.until_us, chosen[numbers], named.until_us.copy())
    # Two texts with one key both travel, so that the owner sees the collision.
    colliding = np.flatnonzero(named.names != named.names[chosen[numbers]])
    yield take(named, np.concatenate([chosen, colliding]))
