"""How a graph shard gets the messages of another's vertices.

It asks for the latest rows that changed since its cursors, and never for differences. So the other side
queues nothing for it, a repeat is harmless, and after a crash on either side the cursors start again.
"""

import secrets
import threading
from collections.abc import Callable, Mapping

import numpy as np
from msgspec import Struct

from graph_worker.embeddings.marks import Mark
from helios.embeddings.engine import Messages
from helios.embeddings.latest import Cursor, Latest
from helios.errors import CorruptData, InvalidInput, Unavailable
from helios.wire.envelope import Decoder, encode

Ask = Callable[[int, bytes], bytes]
"""Takes a shard and a question, and gives the reply or raises `Unavailable`."""

_REPLY_BYTES = 16 << 20
_REMEMBERED_US = 300_000_000


class _Question(Struct):
    cursors: dict[str, Cursor]
    is_urgent: bool
    asker: int


class _Page(Struct):
    cursor: Cursor
    keys: np.ndarray
    values: np.ndarray
    mark: Mark
    """What the table showed before this page was read."""


_decode_question: Decoder[_Question] = Decoder(_Question, "a graph shard's question")
_decode_reply: Decoder[dict[str, _Page]] = Decoder(dict[str, _Page], "a graph shard's messages")


def is_urgent(question: bytes) -> bool:
    """Whether the asker gives no outputs until it has newer messages."""
    return _decode_question(question).is_urgent


class Replies:
    """It remembers who asked lately, only so that the tables keep the removals that those have yet to see."""

    def __init__(self, now_us: Callable[[], int]) -> None:
        self._now_us, self._lock = now_us, threading.Lock()
        self._askers: dict[int, tuple[int, dict[str, Cursor]]] = {}

    def to(self, question: bytes, sent: Mapping[str, Latest], marks: Mapping[str, Mark]) -> bytes:
        """Leaves out the values that have no mark."""
        asked, pages, now_us = _decode_question(question), {}, self._now_us()
        for name, cursor in asked.cursors.items():
            if name not in sent:
                raise InvalidInput(f"this model has no message {name!r}")
            if name in marks:
                changes = sent[name].changes(
                    cursor, max(1, _REPLY_BYTES // len(sent) // (4 * sent[name].width + 8))
                )
                pages[name] = _Page(cursor, changes.keys, changes.values, marks[name])
        with self._lock:
            self._askers = {
                id: each for id, each in self._askers.items() if now_us - each[0] < _REMEMBERED_US
            }
            self._askers[asked.asker] = now_us, asked.cursors
        return encode(pages)


class OtherShard:
    def __init__(self, shard: int, widths: Mapping[str, int], ask: Ask) -> None:
        self.marks: dict[str, Mark] = {}
        """Of the messages that it has given."""
        self.problem: str | None = None
        self._shard, self._widths, self._ask = shard, widths, ask
        self._id, self._cursors = secrets.randbits(62), {name: Cursor() for name in widths}
        self._marks_of_passes: dict[str, Mark] = {}

    @property
    def has_more(self) -> bool:
        return not self.problem and bool(self._marks_of_passes)

    def pull(self, is_urgent: bool = False) -> list[Messages]:
        """What it gives must go into the next window. While the shard is away, its last messages stand."""
        try:
            pages = _decode_reply(
                self._ask(self._shard, encode(_Question(self._cursors, is_urgent, self._id)))
            )
            for name, page in pages.items():
                self._check(name, page)
        except (Unavailable, InvalidInput) as error:
            self.problem = f"graph shard {self._shard} does not give its messages: {error}"
            return []
        # Another replica, or a restart, may lack updates that a barrier has already seen in the outputs.
        fresh = {name: page for name, page in pages.items() if self._is_no_older(name, page.mark)}
        is_behind, pages = len(fresh) < len(pages), fresh
        self.problem = f"graph shard {self._shard} has yet to get back to where it was" if is_behind else None
        self._marks_of_passes = {name: mark for name, mark in self._marks_of_passes.items() if name in pages}
        for name, page in pages.items():
            self._note(name, page)
        return [Messages(name, page.keys, page.values) for name, page in pages.items() if len(page.keys)]

    def _check(self, name: str, page: _Page) -> None:
        keys, values = page.keys, page.values
        shape = (keys.size, self._widths.get(name))
        if (keys.dtype, keys.ndim, values.dtype, values.shape) != (np.int64, 1, np.float32, shape):
            raise CorruptData(f"its rows of {name!r} have the wrong shape")

    def _is_no_older(self, name: str, mark: Mark) -> bool:
        held = self.marks.get(name, Mark())
        return not held.offsets or mark.covers(held.offsets, held.clock_us)

    def _note(self, name: str, page: _Page) -> None:
        """A mark counts once the pass that began after it has ended."""
        before, self._cursors[name] = self._cursors[name], page.cursor
        if page.cursor.table != before.table or not before.at:
            self._marks_of_passes[name] = page.mark
        if not page.cursor.at and name in self._marks_of_passes:
            self.marks[name] = self._marks_of_passes.pop(name)
