"""Keeps a view on the local disk, so that a restart reads only the tail of `history`. It is only a cache."""

import logging
import shutil
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from msgspec import Struct

from graph_worker.view import Place, View
from helios.errors import CorruptData, NotFound
from helios.log.interface import Log
from helios.schema.model import Schema
from helios.store import saved
from helios.wire.catalog import Catalog
from helios.wire.envelope import Decoder, encode

# A view whose log has grown by less than an eighth of its size is saved only every tenth time.
_WORTH_SAVING, _SAVE_ANYWAY_EVERY = 8, 10
_logger = logging.getLogger("helios.graph")


class _Note(Struct):
    graph_id: str
    clock_us: int
    places: list[Place]
    schemas: dict[int, Schema]


_decode_note: Decoder[_Note] = Decoder(_Note, "a snapshot's offsets")


class Snapshots:
    def __init__(self, folder: Path, now_us: Callable[[], int], period_s: float) -> None:
        self._folder, self._now_us, self._period_us = folder, now_us, int(period_s * 1e6)
        self._tried_us, self._may_exist = now_us(), True
        self.problem: str | None = None
        self.saved = 0

    def borrow(self, folders: Iterable[Path]) -> None:
        """Unless it has a snapshot, it takes one of theirs for its own. A saved file never changes."""
        for folder in folders:
            with suppress(OSError):
                self._folder.mkdir(parents=True, exist_ok=True)
                (self._folder / saved.FILE_NAME).hardlink_to(folder / saved.FILE_NAME)

    def load(
        self, log: Log, catalog: Catalog, ends: list[int], shard: int, shards: int
    ) -> tuple[View, int] | None:
        """The view and its clock, if there is one that can be used. Raises `NewerFormat`."""
        if not self._may_exist:
            return None
        try:
            store, encoded = saved.load(self._folder)
            note, holding = _decode_note(encoded), store.holding
        except NotFound:
            return None
        except (CorruptData, OSError) as error:
            reason = str(error)
        else:
            if note.graph_id != catalog.graph_id:
                reason = "it is of another graph"
            elif holding is None or (holding.shard, holding.shards) != (shard, shards):
                reason = f"it is not of graph shard {shard} of {shards}"
            elif any(place.position > end for place, end in zip(note.places, ends, strict=True)):
                reason = "it is ahead of the log, as after a restore from a backup"
            else:
                return View(log, store, self._now_us, note.places, note.schemas), note.clock_us
        _logger.warning(
            "the snapshot in %s cannot be used, so history is read again: %s", self._folder, reason
        )
        self.delete()
        return None

    def is_due(self, view: View) -> bool:
        periods = (self._now_us() - self._tried_us) / self._period_us
        enough_bytes = (
            0 if periods >= _SAVE_ANYWAY_EVERY or self.problem else view.store.nbytes // _WORTH_SAVING
        )
        return periods >= 1 and view.unsaved_bytes > enough_bytes

    def save(self, view: View, catalog: Catalog, clock_us: int) -> None:
        """While the disk refuses, the worker goes on in memory."""
        note = _Note(catalog.graph_id, clock_us, view.places, view.schemas)
        self._may_exist = True
        try:
            saved.save(view.store, self._folder, encode(note))
        except OSError as error:
            if not self.problem:
                _logger.error("no snapshot can be saved in %s: %s", self._folder, error)
            self.problem = f"no snapshot can be saved in {self._folder}: {error.strerror or error}"
        else:
            self.problem, view.unsaved_bytes = None, 0
            self.saved += 1
        self._tried_us = self._now_us()

    def delete(self) -> None:
        if self._may_exist:
            shutil.rmtree(self._folder, ignore_errors=True)
        self.problem, self._may_exist = None, False
