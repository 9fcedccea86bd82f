"""A shard's rows in RocksDB, with the log positions that they reflect.

A row's key is its generation (4 bytes, big-endian), its table (1) and its key (8). Its value is the row.
"""

import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from rocksdict import BlockBasedOptions, Cache, DBCompressionType, Options, Rdict, WriteBatch

from helios.errors import HeliosError, NewerFormat, Unavailable
from helios.kernels.rows import BODY, GONE
from helios.tables.rows import Rows

FORMAT_VERSION = 1

_FORMAT_KEY, _BOOKMARK_KEY = b"\xffformat", b"\xffbookmark"
_ROW_KEY = np.dtype([("generation", ">u4"), ("table", "u1"), ("key", "<i8")])
_ROWS_AT_ONCE = 16_384


class Bookmark(msgspec.Struct):
    graph_id: str
    shard: int
    positions: dict[int, int]
    """For each number of shards, an offset of its `samples` from which a replay makes the rows right."""


class Disk:
    """Any thread may call it. After a failed write RocksDB refuses all others, so the next call opens it anew."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, threading.RLock()
        self._opened: Rdict | None = None
        self._damage: str | None = None
        with suppress(DamagedCache), self._db():  # `raise_any_damage` brings it up
            pass

    def raise_any_damage(self) -> None:
        """For the thread that can start over, since damage may show in a row that only a request reads."""
        if self._damage:
            raise DamagedCache(self._damage)

    def bookmark(self) -> Bookmark | None:
        with self._db() as db:
            saved = db.get(_BOOKMARK_KEY)
        return msgspec.json.decode(saved, type=Bookmark) if saved else None

    def save_bookmark(self, bookmark: Bookmark) -> None:
        # RocksDB's log keeps writes in order, so a crash can lose a bookmark but never the rows before it.
        with self._db() as db:
            db[_BOOKMARK_KEY] = msgspec.json.encode(bookmark)

    def write(self, generation: int, rows: Rows) -> None:
        headers, data = rows.headers, rows.words.tobytes()
        keys = _row_keys(generation, np.stack([headers >> 24 & 0xFF, rows.keys], axis=1))
        batch = WriteBatch(raw_mode=True)
        for key, gone, (start, end) in zip(
            keys, (headers & GONE).tolist(), pairwise((8 * rows.starts).tolist()), strict=True
        ):
            if gone:
                batch.delete(key)
            else:
                batch.put(key, data[start:end])
        with self._db() as db:
            db.write(batch)

    def read(self, generation: int, names: np.ndarray) -> Rows:
        """The named rows. One that is not there comes as GONE."""
        with self._db() as db:
            values = db.get(_row_keys(generation, names))
        assert isinstance(values, list)
        absent = names[np.array([value is None for value in values], bool)]
        gone = np.stack([absent[:, 1], BODY | GONE | absent[:, 0] << 24], axis=1)
        return _rows([*filter(None, values), gone.tobytes()])

    def scan(self) -> Iterator[tuple[int, Rows]]:
        """Every row, in runs of one generation."""
        values: list[bytes] = []
        prefix = b""
        with self._db() as db:
            for key, value in db.items():
                assert isinstance(key, bytes)
                if values and (len(values) == _ROWS_AT_ONCE or key[:4] != prefix):
                    yield int.from_bytes(prefix, "big"), _rows(values)
                    values = []
                if key[0] == 0xFF:  # the format key always follows the last row
                    return
                prefix = key[:4]
                values.append(value)

    def drop(self, generation: int) -> None:
        with self._db() as db:
            db.delete_range(generation.to_bytes(4, "big"), (generation + 1).to_bytes(4, "big"))

    def wipe(self) -> None:
        with self._db() as db:
            db.delete(_BOOKMARK_KEY)
            db.delete_range(b"\0", b"\xff")

    def destroy(self) -> None:
        with self._lock:
            self.close()
            shutil.rmtree(self._folder, ignore_errors=True)
            self._damage = None

    def close(self) -> None:
        with self._lock, suppress(Exception):  # a failed last flush loses nothing that the log does not have
            opened, self._opened = self._opened, None
            if opened is not None:
                opened.close()

    @contextmanager
    def _db(self) -> Iterator[Rdict]:
        with self._lock:
            try:
                if self._opened is None:
                    self._opened = self._open()
                yield self._opened
            except HeliosError:
                raise
            except Exception as error:  # rocksdict raises nothing more specific
                self.close()
                message = f"the cache in {self._folder} failed: {error}"
                if "Corruption" in message or "No such file" in message:
                    self._damage = message
                    raise DamagedCache(message) from None
                raise DiskFailure(message) from None

    def _open(self) -> Rdict:
        options = Options(raw_mode=True)
        options.create_if_missing(True)
        options.set_compression_type(DBCompressionType.none())
        options.set_write_buffer_size(32 << 20)
        options.set_keep_log_file_num(2)
        table = BlockBasedOptions()
        table.set_bloom_filter(10, False)
        table.set_block_cache(Cache(8 << 20))
        options.set_block_based_table_factory(table)
        db = Rdict(str(self._folder), options)
        found = db.get(_FORMAT_KEY)
        if found is None:
            db[_FORMAT_KEY] = b"%d" % FORMAT_VERSION
        elif int(found) > FORMAT_VERSION:
            db.close()
            raise NewerFormat(f"the cache in {self._folder}", int(found), FORMAT_VERSION)
        return db


class DiskFailure(Unavailable):
    """The disk is full or failing."""


class DamagedCache(Unavailable):
    """The folder holds nothing that the samplers cannot send again, so it can be deleted."""


def _row_keys(generation: int, names: np.ndarray) -> list[Any]:
    keys = np.empty(len(names), _ROW_KEY)
    keys["generation"], keys["table"], keys["key"] = generation, names[:, 0], names[:, 1]
    return keys.view(f"V{_ROW_KEY.itemsize}").tolist()


def _rows(values: list[bytes]) -> Rows:
    return Rows.of(np.frombuffer(bytearray().join(values), np.int64))
