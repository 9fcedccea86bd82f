"""Every edge of one type in one partition, by center. See docs/adjacency.md."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from helios.errors import NewerFormat
from helios.kernels.adjacency.branches import KEY
from helios.kernels.adjacency.layout import HEIGHT, MAX_LEVELS, NEVER, QUEUED, ROOTS, TOMBSTONE, Shape, Work
from helios.kernels.adjacency.reads import find_states, read_records
from helios.kernels.adjacency.refill import changed_rows
from helios.kernels.adjacency.schedule import pop_due
from helios.kernels.adjacency.updates import apply_changes
from helios.kernels.hashing import group_rows, number_keys
from helios.kernels.priority import BY_ALL_FIELDS, BY_ENDS, DRAW_WEIGHT, ID, Ranking, weight_bits
from helios.kernels.rows import END, FREE_WORDS, SWEEP, Store
from helios.tables.entries import widened
from helios.tables.rows import Rows, RowTable

FORMAT = 1
SNAPSHOT_ARRAYS = ("adjacency", "nodes", "queue")
NO_CUTOFF_US = -(2**63)
NOTHING = np.zeros(0, np.int64)

_LEAF_SIZE, _FANOUT = 64, 32
_NODE_WORDS = 1024  # wide entries make for smaller nodes, so that an insert moves no more than this
_SMALLEST_QUEUE = 16
_MOVED_WORDS = 1 << 22


class Changes(NamedTuple):
    """What `Adjacency.update` did, grouped by center: group g is `order[bounds[g]:bounds[g + 1]]`."""

    keys: np.ndarray
    entries: np.ndarray
    order: np.ndarray
    bounds: np.ndarray
    outcomes: np.ndarray


class Adjacency:
    """Takes and gives entries as `pack_entries` makes them. It is for one thread at a time."""

    ranking: Ranking
    _shape: Shape
    _work: Work
    _nodes: RowTable
    _queue: np.ndarray

    def __init__(
        self,
        ranking: Ranking,
        expires: bool,
        leaf_size: int = _LEAF_SIZE,
        fanout: int = _FANOUT,
        gates: np.ndarray = NOTHING,
    ) -> None:
        self._expires, self._cutoff_us, self._gates = expires, NO_CUTOFF_US, gates
        self._clear(ranking, leaf_size, fanout)

    @property
    def nbytes(self) -> int:
        return self._nodes.nbytes + self._queue.nbytes + sum(array.nbytes for array in self._work)

    @property
    def is_empty(self) -> bool:
        return not len(self._nodes)

    def holds(self, centers: np.ndarray) -> np.ndarray:
        return self._nodes.find(centers) >= 0

    def take_due(self, cutoff_us: int) -> np.ndarray:
        """The centers that may have a record as old as this. Each must then be given to `update`."""
        counters, queued = self._work.counters, int(self._work.counters[QUEUED])
        if self._expires:
            self._cutoff_us = max(self._cutoff_us, cutoff_us)
        if not queued or self._queue[0, 0] > self._cutoff_us:
            return NOTHING
        pop_due(self._queue, counters, self._cutoff_us)
        return self._queue[counters[QUEUED] : queued, 1].copy()

    def update(
        self,
        centers: np.ndarray = NOTHING,
        entries: np.ndarray = NOTHING,
        deleted: np.ndarray | None = None,
        cutoff_us: int = NO_CUTOFF_US,
    ) -> Changes:
        """Inserts, replaces and deletes, in any order. Records up to the greatest cutoff so far are dropped.

        Centers after the last entry's are only cleared of such records.
        """
        if deleted is not None:
            entries = entries.copy()
            entries.reshape(-1, self._shape.stride)[deleted, DRAW_WEIGHT:] = self._tombstone
        due = self.take_due(cutoff_us)
        return self._apply(np.concatenate([centers, due]) if len(due) else centers, entries, self._cutoff_us)

    def _apply(self, centers: np.ndarray, entries: np.ndarray, cutoff_us: int) -> Changes:
        outcomes = np.zeros(len(entries) // self._shape.stride, np.int8)
        keys, groups = number_keys(centers)
        order, bounds = group_rows(groups, len(keys))
        done = 0
        while done < len(order):
            self._size_queue(len(keys) + 1)
            end = int(self._nodes.store.counters[END])
            done = apply_changes(
                *self._trees,
                self._work,
                self._queue,
                centers,
                entries,
                order,
                outcomes,
                cutoff_us,
                done,
            )
            self._tidy(end)
            if done < len(order):
                self._make_room(len(order) - done)
        self._size_queue(0)
        return Changes(keys, entries, order, bounds, outcomes)

    def resample(self, reservoirs: RowTable, changes: Changes) -> Rows:
        """The reservoirs that an update changes. They must have followed every update before it."""
        held, positions = reservoirs.store.arena, reservoirs.find(changes.keys)
        return Rows.of(changed_rows(*self._trees, self._work, held, positions, *changes, self._cutoff_us))

    def centers(self) -> np.ndarray:
        """Those with an edge or a tombstone."""
        nodes = Rows.of(self._nodes.snapshot())
        return nodes.keys[nodes.tables == ROOTS]

    def records(self, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What these centers hold, as `update` takes it: state edges by neighbor, and events by time."""
        counts = np.empty(len(centers), np.int64)
        read_records(*self._trees, self._work.path, centers, counts, NOTHING)
        entries = np.empty(counts.sum() * self._shape.stride, np.int64)
        read_records(*self._trees, self._work.path, centers, counts, entries)
        deleted = weight_bits(entries[DRAW_WEIGHT :: self._shape.stride]) == TOMBSTONE
        return np.repeat(centers, counts), entries, deleted

    def states(self, centers: np.ndarray, neighbors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For state edges: whether each has a record, and those records, a row each, without their draws."""
        found, entries = np.zeros(len(centers), bool), np.empty((len(centers), self._shape.stride), np.int64)
        find_states(
            self._nodes.store, self._shape, self._work.path, centers, neighbors, found, entries.reshape(-1)
        )
        return found, entries[: found.sum()]

    def move(self, centers: np.ndarray, wider: "Adjacency") -> None:
        """Hands all that these centers hold to a store with longer edge IDs or more features."""
        owners, entries, _ = self.records(centers)
        self._apply(centers, NOTHING, NEVER - 1)
        stride, count = self._shape.stride, max(1, _MOVED_WORDS // wider.ranking.stride)
        for start in range(0, len(owners), count):
            part = entries[start * stride : (start + count) * stride]
            wider.update(owners[start : start + count], widened(part, self.ranking, wider.ranking))

    def snapshot(self) -> dict[str, np.ndarray]:
        counters, shape = self._work.counters, self._shape
        state = [FORMAT, shape.leaf_size, shape.fanout, self._cutoff_us, *counters]
        return {
            "adjacency": np.array(state, np.int64),
            "nodes": self._nodes.snapshot(),
            "queue": self._queue[: counters[QUEUED]].flatten(),
        }

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Takes a snapshot made under the same ranking and gates."""
        version, *state = arrays["adjacency"].tolist()
        if version > FORMAT:
            raise NewerFormat("a checkpoint's adjacency store", version, FORMAT)
        leaf_size, fanout, self._cutoff_us, *counters = state
        self._clear(self.ranking, leaf_size, fanout)
        self._work.counters[:] = counters
        self._nodes.put(Rows.of(arrays["nodes"]))
        self._queue = arrays["queue"].reshape(-1, 2).copy()

    @property
    def _trees(self) -> tuple[Store, Shape, Ranking]:
        return self._nodes.store, self._shape, self.ranking

    def _clear(self, ranking: Ranking, leaf_size: int, fanout: int) -> None:
        stride = ranking.stride
        key_words = {BY_ENDS: 1, BY_ALL_FIELDS: stride}.get(ranking.identity, ID + ranking.id_words)
        slot_words = KEY + key_words
        leaf_size = max(4, min(leaf_size, _NODE_WORDS // stride))
        fanout = max(4, min(fanout, _NODE_WORDS // slot_words))
        self.ranking = ranking
        self._shape = Shape(leaf_size, fanout, stride, key_words, ranking.identity == BY_ALL_FIELDS)
        sizes = (
            QUEUED + 1,
            2 * MAX_LEVELS,
            2 * max(leaf_size * stride, fanout * slot_words),
            max(stride, 2 * slot_words),
        )
        counters, path, items, spare = (np.zeros(size, np.int64) for size in sizes)
        self._work = Work(counters, path, items, spare, self._gates)
        self._nodes, self._queue = RowTable(), np.zeros((0, 2), np.int64)
        self._tombstone = np.zeros(stride - DRAW_WEIGHT, np.int64)
        self._tombstone[0] = TOMBSTONE

    def _size_queue(self, more: int) -> None:
        if self._expires:
            needed = int(self._work.counters[QUEUED]) + more + _SMALLEST_QUEUE
            if not needed <= len(self._queue) + _SMALLEST_QUEUE // 2 <= 2 * needed:
                self._queue.resize((needed + needed // 8, 2), refcheck=False)

    def _make_room(self, changes: int) -> None:
        """For one change at the least: see `_has_room`."""
        shape, nodes = self._shape, 2 * int(self._work.counters[HEIGHT]) + 3
        words = max((shape.leaf_size + 8) * shape.stride, (shape.fanout + 8) * (KEY + shape.key_words))
        self._nodes.reserve(nodes, nodes * words + min(changes, 4096))

    def _tidy(self, old_end: int) -> None:
        counters = self._nodes.store.counters.tolist()
        # Later than a reservoir table would, because growing leaves free space much faster.
        if counters[SWEEP] >= 0 or 5 * counters[FREE_WORDS] > counters[END] + 1024:
            self._nodes.tidy(counters[END] - old_end)
