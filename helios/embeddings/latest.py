"""Each vertex's latest row of one value, for readers that go at their own pace."""

import secrets
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakSet

import numpy as np
from msgspec import Struct

from helios.embeddings.vertices import NO_VERTICES
from helios.kernels.embeddings.rows import take_rows
from helios.kernels.embeddings.stamps import (
    ABSENT,
    BLOCK_BITS,
    FINITE,
    NOT_FINITE,
    Stamped,
    put_rows,
    stamped_after,
)
from helios.store.arrays import with_room
from helios.store.names import Names
from helios.store.numbering import Numbering

_FEW_ROWS = 1024


@dataclass(eq=False)
class Cursor:
    """A reader's place. It goes through a table in passes, each of which gives all that changed before it began."""

    table: int = 0
    """A cursor of another table starts afresh."""
    after: int = 0
    """It has seen every change up to this stamp."""
    began: int = 0
    at: int = 0
    layout: int = 0


class Changes(Struct):
    keys: np.ndarray
    ids: np.ndarray
    values: np.ndarray
    present: np.ndarray


class Latest:
    """One thread writes it, and any may read. Whatever takes long is done on a copy, outside the lock."""

    def __init__(self, width: int, has_texts: bool = False) -> None:
        self.width, self.id = width, 1 + secrets.randbits(62)
        self._has_texts, self._numbering, self._names = has_texts, Numbering(), Names("", warns=False)
        self._table = _table_of(
            [np.zeros((0, width), np.float32), np.zeros(0, np.int64), np.zeros(0, np.int8)], 0, 0
        )
        self._counts = np.zeros(3, np.int64)
        self._stamp = self._layout = 0
        self._unnamed, self._tidied_at = NO_VERTICES, _FEW_ROWS
        self._cursors, self._lock = WeakSet[Cursor](), threading.Lock()

    @property
    def nbytes(self) -> int:
        return self._numbering.count * (4 * self.width + 9) + self._numbering.nbytes + self._names.nbytes

    @property
    def present_count(self) -> int:
        return int(self._counts[FINITE] + self._counts[NOT_FINITE])

    @property
    def not_finite_count(self) -> int:
        return int(self._counts[NOT_FINITE])

    @property
    def unnamed_keys(self) -> np.ndarray:
        """The vertices that are present, but that cursors pass by until they have their ID's text."""
        return self._unnamed

    def get(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows, and which are present. The others are zeros."""
        with self._lock:
            rows = self._numbering.find(keys)
            rows[rows < 0] = self._numbering.count  # a spare row
            return self._table.values.take(rows, axis=0), self._table.states[rows] != ABSENT

    def cursor(self, from_start: bool) -> Cursor:
        """While it is referenced, the table keeps the removals that it has yet to see."""
        with self._lock:
            cursor = Cursor(self.id, 0 if from_start else self._stamp)
            self._cursors.add(cursor)
            return cursor

    def has_changes(self, cursor: Cursor) -> bool:
        return cursor.table != self.id or cursor.after < self._stamp

    def changes(self, cursor: Cursor, most_rows: int) -> Changes:
        """Moves the cursor. Afterwards `cursor.at` is 0 if a pass has ended."""
        with self._lock:
            self._cursors.add(cursor)
            if cursor.table != self.id:
                cursor.table, cursor.after, cursor.at = self.id, 0, 0
            count = self._numbering.count if self.has_changes(cursor) else 0
            if not 0 < cursor.at < count or cursor.layout != self._layout:
                cursor.began, cursor.at, cursor.layout = self._stamp, 0, self._layout
            rows, cursor.at = stamped_after(self._table, cursor.after, cursor.at, count, most_rows)
            if cursor.at == count:
                cursor.after, cursor.at = cursor.began, 0
            if self._has_texts:
                rows = rows[self._names.of(rows) != b""]
            keys = self._numbering.keys[rows]
            ids = self._names.of(rows) if self._has_texts else keys
            return Changes(keys, ids, take_rows(self._table.values, rows), self._table.states[rows] != ABSENT)

    def put(self, keys: np.ndarray, values: np.ndarray, present: np.ndarray) -> None:
        """No key may come twice."""
        rows = self._numbering.find(keys)
        if not present.all():
            matters = present | (rows >= 0)
            keys, rows, values, present = keys[matters], rows[matters], values[matters], present[matters]
            values[~present] = 0
        new = np.flatnonzero(rows < 0)
        self._make_room(self._numbering.count + len(new))
        with self._lock:
            if len(new):
                rows[new] = self._numbering.give(keys[new])
            changes, flipped = put_rows(self._table, rows, values, present, self._stamp + 1, self._counts)
            self._stamp += changes > 0
        if self._has_texts and len(flipped):
            self._note_unnamed(flipped)

    def name(self, texts: np.ndarray) -> None:
        """One for each of `unnamed_keys`, which is empty if it has not arrived."""
        known = texts != b""
        rows, self._unnamed = self._numbering.find(self._unnamed[known]), self._unnamed[~known]
        with self._lock:
            self._names.add(rows, texts[known], np.zeros(len(rows), np.int64))
            self._stamp += len(rows) > 0
            self._table.stamps[rows] = self._table.block_stamps[rows >> BLOCK_BITS] = self._stamp

    def tidy(self) -> None:
        """Forgets the vertices that have left, once they are many and every cursor has seen them go."""
        count = self._numbering.count
        if count < 2 * max(self._tidied_at, self.present_count):
            return
        with self._lock:
            seen = min((cursor.after for cursor in self._cursors), default=self._stamp)
        rows = np.flatnonzero((self._table.states[:count] != ABSENT) | (self._table.stamps[:count] > seen))
        numbering, names = Numbering(len(rows)), Names("", warns=False)
        numbering.give(self._numbering.keys[rows])
        if self._has_texts:
            names.add(np.arange(len(rows)), self._names.of(rows), np.zeros(len(rows), np.int64))
        table = _table_of([array[rows] for array in self._table[:3]], len(rows), len(rows))
        with self._lock:
            self._table = table
            self._numbering, self._names, self._layout = numbering, names, self._layout + 1
        self._tidied_at = max(len(rows), _FEW_ROWS)

    def _make_room(self, needed: int) -> None:
        count, numbering = self._numbering.count, self._numbering
        if needed == count:
            return
        if needed > numbering.room:
            numbering = Numbering(needed)
            numbering.give(self._numbering.keys[:count])
        table = self._table if needed < len(self._table.stamps) else _table_of(self._table[:3], count, needed)
        with self._lock:
            self._table = table
            self._numbering = numbering

    def _note_unnamed(self, flipped: np.ndarray) -> None:
        came, keys = self._table.states[flipped] != ABSENT, self._numbering.keys[flipped]
        staying = self._unnamed if came.all() else np.setdiff1d(self._unnamed, keys[~came])
        self._unnamed = np.concatenate([staying, keys[came & (self._names.of(flipped) == b"")]])


def _table_of(columns: Sequence[np.ndarray], count: int, room: int) -> Stamped:
    """It has their first rows, and a spare one after its room."""
    values, stamps, states = (with_room(column[:count], count, room + 1) for column in columns)
    block_stamps = np.zeros(1 + (len(stamps) >> BLOCK_BITS), np.int64)
    np.maximum.at(block_stamps, np.arange(count) >> BLOCK_BITS, stamps[:count])
    return Stamped(values, stamps, states, block_stamps)
