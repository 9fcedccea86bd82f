"""Each vertex's rows in time order, which take writes in any order without being built again."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from helios.kernels.hashing import group_rows, number_keys
from helios.kernels.store.lanes import (
    END,
    FIRST,
    LIMIT,
    OLD_COUNT,
    START,
    VERTEX,
    Rows,
    live_spans,
    move_rows,
)
from helios.kernels.store.writes import Insertion, Order, in_order, plan_insertion, roomy
from helios.query.model import Condition, Strategy
from helios.store.arrays import bounds_of, rows_between, with_room, zeros
from helios.store.moments import Moments

_SMALL_ROWS = 1024  # so much waste is never worth a compaction


class IndexName(NamedTuple):
    kind: Literal["sums", "links", "ends", "ranks"]
    strategy: Strategy = "Random"
    half_life_us: int = 0
    salt: int = 0


class Gaps(NamedTuple):
    """Names the index by which a hop leaps over the rows that fail its conditions."""

    conditions: tuple[Condition, ...]
    kind: Literal["gaps"] = "gaps"


class Index(NamedTuple):
    column: np.ndarray
    fill: Callable[[np.ndarray, Rows, np.ndarray, np.ndarray], None]
    """Takes the column, the rows, the spans and a list of changes."""


class Groups(NamedTuple):
    """Rows for some vertices: those of `vertices[i]` are `picked[bounds[i] : bounds[i + 1]]`, in order."""

    vertices: np.ndarray
    rows: Rows
    picked: np.ndarray
    bounds: np.ndarray


class Noted(NamedTuple):
    """Rows that came or went."""

    center: np.ndarray
    neighbor: np.ndarray
    time_us: np.ndarray
    weight: np.ndarray
    sign: np.ndarray
    """1 or -1."""


def taken(rows: Rows, picked: np.ndarray) -> Rows:
    return Rows(*(column.take(picked, axis=0) for column in rows))


def grouped(order: Order, vertices: np.ndarray, rows: Rows) -> Groups:
    distinct, numbers = number_keys(vertices.astype(np.int64))
    by_vertex, bounds = group_rows(numbers, len(distinct))
    rows = taken(rows, by_vertex)
    return Groups(distinct, rows, *in_order(order, rows, bounds))


class Lane:
    """A write costs each vertex that it touches the rows that are newer than the oldest one written.

    A span that is full moves to the lane's end, and the holes are closed once they are a quarter of the rows.
    """

    def __init__(self, extra_words: int) -> None:
        self.spans = np.zeros((0, 4), np.int64)
        extra = np.zeros((0, extra_words), np.int64)
        self.rows = Rows(np.zeros(0, np.int32), np.zeros(0, np.int64), np.zeros(0, np.float32), extra)
        self.indexes: dict[IndexName | Gaps, Index] = {}
        self.vertex_count = self.count = self.end = self.holes = 0
        self.is_mapped = False
        self.journal: list[Noted] | None = None
        """If it is a list, it is told of every row that comes or goes, except by `drop_expired`."""

    @property
    def nbytes(self) -> int:
        columns = [*self.rows, *(index.column for index in self.indexes.values())]
        return sum(column[: self.end].nbytes for column in columns) + self.spans[: self.vertex_count].nbytes

    @property
    def counts(self) -> np.ndarray:
        """Of each vertex's rows."""
        return self.spans[: self.vertex_count, END] - self.spans[: self.vertex_count, START]

    def live(
        self, vertices: np.ndarray, moments: Moments, ttl_us: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The start and end of each vertex's rows that had happened and had not expired."""
        return live_spans(
            self.spans, self.rows.time_us, vertices, moments.expired_up_to(ttl_us), moments.as_of_us
        )

    def rows_of(self, vertices: np.ndarray) -> np.ndarray:
        return rows_between(self.spans[vertices, START], self.spans[vertices, END])

    def noted(self, centers: np.ndarray, rows: np.ndarray, sign: int) -> Noted:
        neighbor, time_us, weight, _ = self.rows
        return Noted(centers, neighbor[rows], time_us[rows], weight[rows], np.full(len(rows), sign, np.int8))

    def add_index(self, name: IndexName | Gaps, dtype: type, fill: Callable[..., None]) -> None:
        column = zeros(self.rows.time_us.shape, dtype)
        fill(column, self.rows, self.spans, _changes(np.flatnonzero(self.counts), 0, 0))
        self.indexes = self.indexes | {
            name: Index(column, fill)
        }  # a new dict, since readers may be in the old

    def cover(self, vertices: np.ndarray) -> None:
        """Gives each of these vertices a span, if it has none."""
        needed = int(vertices.max(initial=-1)) + 1
        self.spans = with_room(self.spans, self.vertex_count, needed)
        self.vertex_count = max(self.vertex_count, needed)

    def insert(self, order: Order, groups: Groups) -> np.ndarray:
        """Gives the list of changes."""
        self.cover(groups.vertices)
        plan = plan_insertion(
            order, self.rows, self.spans, self.end, groups.rows, groups.vertices, *groups[2:]
        )
        vertices, old_counts = plan.changes[:, VERTEX], plan.changes[:, OLD_COUNT]
        old = self.spans[vertices]
        moved = plan.spans[:, LIMIT] != old[:, LIMIT]
        self.is_mapped &= plan.end <= len(self.rows.time_us)  # or it is now copied into memory
        self.rows = Rows(*(with_room(column, self.end, plan.end) for column in self.rows))
        for name, (column, fill) in self.indexes.items():
            self.indexes[name] = Index(with_room(column, self.end, plan.end), fill)
        for column in self.rows:
            _move(column, column, plan.moves)
        self._write(groups, plan)
        for column, _ in self.indexes.values():
            _move(
                column,
                column,
                np.column_stack([old[moved, START], plan.spans[moved, START], old_counts[moved]]),
            )
        self.spans[vertices, : LIMIT + 1] = plan.spans
        self.count += int((plan.spans[:, END] - plan.spans[:, START] - old_counts).sum())
        self.holes += int((old[moved, LIMIT] - old[moved, START]).sum())
        self.end = plan.end
        self._changed(plan.changes)
        return plan.changes

    def keep_oldest(self, vertices: np.ndarray, counts: np.ndarray | int) -> None:
        self.cover(vertices)
        changes = _changes(vertices, counts, self.spans[vertices, END] - self.spans[vertices, START])
        if self.journal is not None:
            starts, ends = self.spans[vertices, START] + counts, self.spans[vertices, END]
            self.journal.append(
                self.noted(np.repeat(vertices, ends - starts), rows_between(starts, ends), -1)
            )
        self.spans[vertices, END] = self.spans[vertices, START] + counts
        self.count -= int((changes[:, OLD_COUNT] - counts).sum())
        self._changed(changes[changes[:, FIRST] < changes[:, OLD_COUNT]])

    def keep(self, order: Order, vertices: np.ndarray, kept: np.ndarray) -> None:
        """`kept` has a flag for each of the vertices' rows."""
        rows = taken(self.rows, self.rows_of(vertices)[kept])
        bounds = bounds_of(kept)[bounds_of(self.spans[vertices, END] - self.spans[vertices, START])]
        self.keep_oldest(vertices, 0)
        self.insert(order, Groups(vertices, rows, np.arange(bounds[-1]), bounds))

    def drop_expired(self, ttl_us: int, clock_us: int) -> None:
        """Only where that is a quarter of a vertex's rows, since its indexes are then filled again."""
        vertices = np.flatnonzero(self.counts)
        lows, ends = self.live(vertices, Moments.latest(len(vertices), clock_us), ttl_us)
        starts = self.spans[vertices, START]
        due = 4 * (lows - starts) >= ends - starts
        vertices, starts, lows, ends = vertices[due], starts[due], lows[due], ends[due]
        self.count -= int((lows - starts).sum())
        emptied = vertices[lows == ends]
        self.holes += int(
            (lows - starts).sum() + (self.spans[emptied, LIMIT] - self.spans[emptied, END]).sum()
        )
        self.spans[vertices, START] = lows
        self.spans[emptied] = 0
        self._changed(_changes(vertices, 0, 0))

    def widen(self, at_word: int, words: int) -> None:
        """Puts zeros into every row's extra words."""
        old = self.rows.extra
        extra = zeros((len(old), old.shape[1] + words), np.int64)
        extra[: self.end, :at_word] = old[: self.end, :at_word]
        extra[: self.end, at_word + words :] = old[: self.end, at_word:]
        self.rows = self.rows._replace(extra=extra)

    def _write(self, groups: Groups, plan: Insertion) -> None:
        if self.journal is not None:
            centers, replaced = np.empty(len(groups.rows.time_us), np.int64), ~plan.is_new
            centers[groups.picked] = np.repeat(groups.vertices, np.diff(groups.bounds))
            centers = centers[plan.sources]
            self.journal.append(self.noted(centers[replaced], plan.targets[replaced], -1))
        for column, values in zip(self.rows, taken(groups.rows, plan.sources), strict=True):
            column[plan.targets] = values
        if self.journal is not None:
            self.journal.append(self.noted(centers, plan.targets, 1))

    def _changed(self, changes: np.ndarray) -> None:
        for column, fill in self.indexes.values():
            fill(column, self.rows, self.spans, changes)
        # Holes in a file cost no memory, and closing them would read all of it in.
        if self.holes > self.count // 4 + _SMALL_ROWS and not self.is_mapped:
            self._compact()

    def _compact(self) -> None:
        spans, counts = self.spans[: self.vertex_count], self.counts
        bounds = bounds_of(np.minimum(spans[:, LIMIT] - spans[:, START], roomy(counts)))
        moves, end = np.column_stack([spans[:, START], bounds[:-1], counts]), int(bounds[-1])

        def packed(column: np.ndarray) -> np.ndarray:
            return _move(zeros((2 * end, *column.shape[1:]), column.dtype), column, moves)

        indexes = {name: Index(packed(column), fill) for name, (column, fill) in self.indexes.items()}
        self.rows, self.indexes = Rows(*map(packed, self.rows)), indexes
        spans[:, START], spans[:, END], spans[:, LIMIT] = bounds[:-1], bounds[:-1] + counts, bounds[1:]
        self.end, self.holes = end, 0


def _changes(vertices: np.ndarray, first: np.ndarray | int, old_count: np.ndarray | int) -> np.ndarray:
    changes = np.empty((len(vertices), 3), np.int64)
    changes[:, VERTEX], changes[:, FIRST], changes[:, OLD_COUNT] = vertices, first, old_count
    return changes


def _move(target: np.ndarray, source: np.ndarray, moves: np.ndarray) -> np.ndarray:
    if source.size:
        move_rows(
            target.reshape(-1).view(np.uint8), source.reshape(-1).view(np.uint8), source[:1].nbytes, moves
        )
    return target
