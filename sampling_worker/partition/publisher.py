"""Turns changes of a partition's rows and subscriptions into wants and published rows, for one generation."""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce

import numpy as np

from helios.cluster import topics
from helios.cluster.costs import row_bytes
from helios.kernels.patches import as_patches
from helios.kernels.subscriptions import (
    EMPTY,
    EVICTED,
    Destination,
    Source,
    changed_neighbors,
    has_shard,
    published_rows,
    shard_of,
)
from helios.query.model import ReservoirSpec
from helios.schema.model import Schema
from helios.tables.rows import NO_ROWS, RowTable
from helios.wire.catalog import Generation
from sampling_worker.partition.outbox import Outbox, WantsKind
from sampling_worker.partition.subscriptions import Subscriptions

TableName = ReservoirSpec | str
"""A reservoir table, or a vertex type's."""


class Publisher:
    """Holds no state. What it emits is always the difference between two states of the partition."""

    def __init__(
        self,
        schema: Schema,
        generation: Generation,
        subscriptions: Subscriptions,
        rows_of: Callable[[TableName], RowTable],
    ) -> None:
        plan = generation.plan
        self.generation, self.subscriptions, self._rows_of = generation, subscriptions, rows_of
        self.tables: list[TableName] = [*plan.reservoirs, *plan.vertex_tables]
        levels = [0, *_counted_levels(generation)]
        self._tables_at = {level: plan.tables_at(level) for level in levels}
        self._levels_of = [
            [level for level in levels if table in self._tables_at[level]]
            for table in range(len(self.tables))
        ]
        self._hops = [(index + 1, hop) for index, hop in enumerate(plan.hops) if index + 1 in levels]
        self._numbers = {name: table for table, name in enumerate(self.tables)}
        self._destinations = [
            [
                (
                    topics.samples(generation.shards, shard),
                    Destination(
                        shard, generation.shards, table, isinstance(name, str), 0 in self._levels_of[table]
                    ),
                )
                for shard in range(generation.shards)
            ]
            for table, name in enumerate(self.tables)
        ]
        self.want_bytes = {
            level: 16 + sum(row_bytes(schema, self.tables[table]) for table in tables)
            for level, tables in self._tables_at.items()
        }

    @property
    def nbytes(self) -> int:
        return self.subscriptions.nbytes + sum(self._rows_of(name).nbytes for name in self.tables)

    def rows_changing(self, name: TableName, keys: np.ndarray, new: Source, outbox: Outbox) -> None:
        """For rows that the table does not hold yet."""
        table = self._numbers.get(name)
        if table is None or not self.subscriptions.opened:
            return
        masks = {level: self.subscriptions.masks(level, keys) for level in self._levels_of[table]}
        hops = [(level, hop) for level, hop in self._hops if hop.table == table]
        subscribed, has_edges = _union(masks.values()), not isinstance(name, str)
        if not np.count_nonzero(subscribed):
            return
        old = self._held(table, keys) if has_edges else new
        for level, hop in hops:
            self._want(level, changed_neighbors(old, new, masks[hop.center_level], hop.fanout), outbox)
        self._publish(table, keys, as_patches(old, new, subscribed) if has_edges else new, subscribed, outbox)

    def subscriptions_changed(self, level: int, flipped: np.ndarray, began: bool, outbox: Outbox) -> None:
        """For wants that have just begun subscriptions, or have just ended them."""
        keys = flipped[:, 0].copy()
        masks = self.subscriptions.if_open(keys, 1 << shard_of(flipped[:, 1]))
        if level not in self._tables_at or not np.count_nonzero(masks):
            return
        for table in self._tables_at[level]:
            held = self._held(table, keys)
            for child, hop in self._hops:
                if (hop.center_level, hop.table) == (level, table):
                    old, new = (_none(keys, EMPTY), held) if began else (held, _none(keys, EMPTY))
                    self._want(child, changed_neighbors(old, new, masks, hop.fanout), outbox)
            changed = self._without_other_levels(table, level, keys, masks)
            self._publish(table, keys, held if began else _none(keys, EVICTED), changed, outbox)

    def is_last(self, level: int) -> bool:
        """Whether wants of this level lead to no others."""
        return all(hop.center_level != level for _, hop in self._hops)

    def send_ahead(self, level: int, gains: np.ndarray, outbox: Outbox) -> bool:
        """Publishes the rows that these wants will bring, and subscribes to nothing. Says whether there were any."""
        lacking = list(self._unsubscribed(level, gains))
        for table, keys, masks in lacking:
            self._publish(table, keys, self._held(table, keys), masks, outbox)
        return bool(lacking)

    def take_back(self, level: int, gains: np.ndarray, outbox: Outbox) -> None:
        """Evicts what `send_ahead` may have published for wants that others have cancelled."""
        for table, keys, masks in self._unsubscribed(level, gains):
            self._publish(table, keys, _none(keys, EVICTED), masks, outbox)

    def buckets_opened(self, first: int, end: int, outbox: Outbox) -> None:
        for child, hop in self._hops:
            keys = self._keys(hop.table, hop.center_level, first, end)
            masks = self.subscriptions.masks(hop.center_level, keys)
            wants = changed_neighbors(_none(keys, EMPTY), self._held(hop.table, keys), masks, hop.fanout)
            self._want(child, wants, outbox)
        self.send_buckets(first, end, -1, outbox)

    def send_buckets(self, first: int, end: int, shard_mask: int, outbox: Outbox) -> None:
        for table, levels in enumerate(self._levels_of):
            keys = np.unique(np.concatenate([self._keys(table, level, first, end) for level in levels]))
            masks = _union([self.subscriptions.masks(level, keys) for level in levels])
            self._publish(table, keys, self._held(table, keys), masks & shard_mask, outbox)

    def _unsubscribed(self, level: int, wants: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each table of a level, with the wants' keys and those of their shards that are not subscribed to it."""
        keys, subscriptions = wants[:, 0].copy(), self.subscriptions
        masks = subscriptions.if_open(keys, 1 << shard_of(wants[:, 1])) & ~subscriptions.masks(level, keys)
        for table in self._tables_at.get(level, ()) if np.count_nonzero(masks) else ():
            lacking = self._without_other_levels(table, level, keys, masks)
            if np.count_nonzero(lacking):
                yield table, keys, lacking

    def _without_other_levels(
        self, table: int, level: int, keys: np.ndarray, masks: np.ndarray
    ) -> np.ndarray:
        for other in self._levels_of[table]:
            if other != level:
                masks = masks & ~self.subscriptions.masks(other, keys)
        return masks

    def _keys(self, table: int, level: int, first: int, end: int) -> np.ndarray:
        """The keys in a range of buckets that may be subscribed to a table at a level."""
        rows = self.subscriptions.levels.get(level) if level else self._rows_of(self.tables[table])
        return rows.keys(first, end) if rows else NO_ROWS.words

    def _held(self, table: int, keys: np.ndarray) -> Source:
        rows = self._rows_of(self.tables[table])
        return Source(rows.store.arena, rows.find(keys))

    def _want(self, level: int, wants: np.ndarray, outbox: Outbox) -> None:
        outbox.want(
            WantsKind(self.generation.id, level, self.generation.shards, self.want_bytes[level]), wants
        )

    def _publish(
        self, table: int, keys: np.ndarray, source: Source, masks: np.ndarray, outbox: Outbox
    ) -> None:
        destinations = self._destinations[table]
        anywhere = int(np.bitwise_or.reduce(masks)) if len(destinations) > 1 else 1
        for address, to in destinations:
            if has_shard(anywhere, to.shard) and len(words := published_rows(source, keys, masks, to)):
                outbox.publish(address, self.generation.id, words)


def _counted_levels(generation: Generation) -> list[int]:
    """The levels whose wants could bring a shard a row that it would not have anyway.

    A lone shard has the whole of every table that seeds need, so a query over one type sends no wants.
    """
    plan = generation.plan
    held_whole = set(plan.tables_at(0)) if generation.shards == 1 else set()
    counted: set[int] = set()
    for level in range(len(plan.hops), 0, -1):
        if level in counted or set(plan.tables_at(level)) - held_whole:
            counted |= {level, plan.hops[level - 1].center_level}
    return sorted(counted - {0})


def _none(keys: np.ndarray, state: int) -> Source:
    return Source(NO_ROWS.words, np.full(len(keys), state))


def _union(masks: Iterable[np.ndarray]) -> np.ndarray:
    return reduce(np.bitwise_or, masks)
