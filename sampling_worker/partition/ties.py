"""Makes the later record of a Kafka partition win a tie, by adding microseconds before it reaches `history`.

That takes the last times of each state edge and vertex. What routing remembers must outlast a crash, so each step
sends the changes to its own partition's `wants`, and checkpoints hold the whole.
"""

from collections.abc import Sequence

import numpy as np

from helios.errors import CorruptData
from helios.kernels.hashing import number_keys
from helios.kernels.tie_rules import BY_CONTENT, LATER_WINS
from helios.kernels.ties import NO_TIME, entity_keys, settle_times
from helios.keys import text_key
from helios.schema.model import Schema
from helios.store.arrays import with_room
from helios.store.numbering import Numbering
from helios.tables.entries import keys_of
from helios.updates.batches import Batch, EdgeBatch
from helios.updates.ordered import Ordered
from helios.updates.times import LATEST_US
from helios.wire.messages import Settled

REMEMBERED_US = 60_000_000
"""How far Kafka's or Debezium's times may go back in a partition with no tie being missed."""
_NOTE_ROWS = 32_768
_FEW_ROWS = 1_024


class _Times:
    """Of one Kafka partition: for each entity's winning record, the time that it came with and the one it got."""

    own_us: np.ndarray
    given_us: np.ndarray

    def __init__(self) -> None:
        self.is_lasting, self.forget_before_us = False, NO_TIME
        self._start(0)

    @property
    def nbytes(self) -> int:
        return self.numbering.nbytes + 16 * self.numbering.count

    def numbers(self, keys: np.ndarray) -> np.ndarray:
        if self.numbering.count > self._tidy_above:
            self._forget()
        known, numbers = self.numbering.count, self.numbering.give(keys)
        self.own_us, self.given_us = (
            with_room(column, known, self.numbering.count) for column in (self.own_us, self.given_us)
        )
        self.own_us[known : self.numbering.count] = self.given_us[known : self.numbering.count] = NO_TIME
        return numbers

    def put(self, keys: np.ndarray, own_us: np.ndarray, given_us: np.ndarray) -> None:
        numbers = self.numbers(keys)
        self.own_us[numbers], self.given_us[numbers] = own_us, given_us

    def columns(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.numbering.keys[numbers], self.own_us[numbers], self.given_us[numbers]

    def needed(self) -> np.ndarray:
        return np.flatnonzero(self.given_us[: self.numbering.count] >= self.forget_before_us)

    def _forget(self) -> None:
        needed = self.needed()
        if 2 * len(needed) > self.numbering.count:
            self._tidy_above = 2 * self.numbering.count
        else:
            kept = self.columns(needed)
            self._start(len(needed))
            self.put(*kept)

    def _start(self, room: int) -> None:
        self.numbering, self._tidy_above = Numbering(room), max(_FEW_ROWS, 2 * room)
        self.own_us, self.given_us = np.zeros(0, np.int64), np.zeros(0, np.int64)


class Ties:
    def __init__(self) -> None:
        self.notes = 0
        """The number of the last note that it holds."""
        self._inputs: dict[str, _Times] = {}

    @property
    def nbytes(self) -> int:
        return sum(times.nbytes for times in self._inputs.values())

    def settle(
        self, input: str, schema: Schema, updates: Sequence[Ordered], expired_us: int = NO_TIME
    ) -> list[Settled]:
        """Changes the updates' times, and gives the notes to commit with them. Times to `expired_us` cannot matter."""
        parts = [
            (each, np.flatnonzero(each.rules != BY_CONTENT)) for each in updates if each.rules is not None
        ]
        parts = [(each, rows) for each, rows in parts if len(rows)]
        if not parts:
            return []
        columns = [
            (each.places[rows], _keys(schema, each.batch)[rows], each.rules[rows], each.batch.time_us[rows])  # type: ignore[index]
            for each, rows in parts
        ]
        places, *joined = map(np.concatenate, zip(*columns, strict=True))
        order = places.argsort(kind="stable")
        keys, rules, times_us = (column[order] for column in joined)

        times = self._inputs.setdefault(input, _Times())
        numbers = times.numbers(keys)
        times.is_lasting |= any(each.has_own_times for each, _ in parts)
        if times.is_lasting:
            times.forget_before_us = expired_us
        elif len(rising_us := times_us[rules == LATER_WINS]):
            times.forget_before_us = int(rising_us.min()) - REMEMBERED_US
        settle_times(numbers, rules, times_us, times.own_us, times.given_us)

        given_us = np.empty_like(times_us)
        given_us[order] = np.minimum(times_us, LATEST_US)
        for each, rows in parts:
            each.batch.time_us[rows], given_us = given_us[: len(rows)], given_us[len(rows) :]
        changed, notes = number_keys(numbers.astype(np.int64))[0], []
        for start in range(0, len(changed), _NOTE_ROWS):
            self.notes += 1
            notes.append(self._note(input, changed[start : start + _NOTE_ROWS]))
        return notes

    def fold(self, note: Settled) -> None:
        """A note that it holds already changes nothing."""
        if note.number > self.notes:
            self.restore([note])

    def forget_inputs(self, prefix: str) -> None:
        self._inputs = {input: times for input, times in self._inputs.items() if not input.startswith(prefix)}

    def save(self) -> list[Settled]:
        return [self._note(input, times.needed()) for input, times in self._inputs.items()]

    def restore(self, notes: Sequence[Settled]) -> None:
        for note in notes:
            times = self._inputs.setdefault(note.input, _Times())
            times.put(note.keys, note.own_us, note.given_us)
            times.is_lasting, times.forget_before_us = note.is_lasting, note.forget_before_us
            self.notes = note.number

    def _note(self, input: str, numbers: np.ndarray) -> Settled:
        times = self._inputs[input]
        return Settled(self.notes, input, *times.columns(numbers), times.is_lasting, times.forget_before_us)


def check_note(note: Settled) -> None:
    columns = note.keys, note.own_us, note.given_us
    if any(column.dtype != np.int64 or column.shape != (len(note.keys),) for column in columns):
        raise CorruptData("a note of settled times does not have three columns of one length")


def _keys(schema: Schema, batch: Batch) -> np.ndarray:
    """One for each edge or vertex, whichever way round an undirected edge is written."""
    if not isinstance(batch, EdgeBatch):
        keys = keys_of(batch.ids)
        return entity_keys(text_key(f"vertex {batch.vertex}".encode()), keys, keys)
    kind, src, dst = schema.edges[batch.edge], keys_of(batch.src), keys_of(batch.dst)
    if not kind.directed and kind.source == kind.destination:
        src, dst = np.minimum(src, dst), np.maximum(src, dst)
    return entity_keys(text_key(f"edge {batch.edge}".encode()), src, dst)
