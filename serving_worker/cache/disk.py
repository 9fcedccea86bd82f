"""A shard's rows in RocksDB, with the log positions that they reflect.

A row's key is its generation (4 bytes, big-endian), its table (1) and its key (8). Its value is the row.
"""

import re
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice, pairwise, takewhile
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from rocksdict import BlockBasedOptions, Cache, DBCompressionType, DBRecoveryMode, Options, Rdict, WriteBatch

from helios.errors import HeliosError, NewerFormat, Unavailable
from helios.tables.rows import Rows, evictions
from serving_worker.cache.disk_files import hidden_damage

FORMAT_VERSION = 1

_FORMAT_KEY, _BOOKMARK_KEY = b"\xffformat", b"\xffbookmark"
_ROW_KEY = np.dtype([("generation", ">u4"), ("table", "u1"), ("key", "<i8")])
_SCAN_BYTES = 2 << 20
# How RocksDB's errors begin when what is stored is at fault, and not the disk.
_DAMAGE = re.compile(r"Corruption|Invalid argument|Not implemented|NotFound|IO error: .*No such file")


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

    def damaged(self, reason: str) -> "DamagedCache":
        self._damage = f"the cache in {self._folder} is damaged: {reason}"
        return DamagedCache(self._damage)

    def bookmark(self) -> Bookmark | None:
        with self._db() as db:
            saved = db.get(_BOOKMARK_KEY)
        try:
            return None if saved is None else msgspec.json.decode(saved, type=Bookmark)
        except (msgspec.DecodeError, ValueError) as error:
            raise self.damaged(f"its bookmark cannot be read: {error}") from None

    def save_bookmark(self, bookmark: Bookmark) -> None:
        # RocksDB's log keeps writes in order, so a crash can lose a bookmark but never the rows before it.
        with self._db() as db:
            db[_BOOKMARK_KEY] = msgspec.json.encode(bookmark)

    def write(self, generation: int, rows: Rows) -> None:
        keys, data = _row_keys(generation, rows.names), rows.words.tobytes()
        batch = WriteBatch(raw_mode=True)
        for key, gone, (start, end) in zip(
            keys, rows.gone.tolist(), pairwise((8 * rows.starts).tolist()), strict=True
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
        is_absent = np.array([value is None for value in values], bool)
        absent = names[is_absent]
        return self._rows(
            [*filter(None, values), evictions(absent).tobytes()], np.concatenate([names[~is_absent], absent])
        )

    def keys_from(self, generation: int, table: int, start_key: int, count: int) -> np.ndarray:
        """Up to `count` of a table's keys, in stored order from `start_key`, and on from the first after the last."""
        first, start = _row_keys(generation, np.array([[table, 0], [table, start_key]]))
        with self._db() as db:
            keys = _table_keys_from(db, start, count)
            keys += [key for key in _table_keys_from(db, first, count - len(keys)) if key < start]
        return np.frombuffer(b"".join(keys), _ROW_KEY)["key"]

    def scan(self) -> Iterator[tuple[int, Rows]]:
        """Every row, in runs of one generation."""
        start: bytes | None = b""
        while start is not None:
            with self._db() as db:
                keys, values, start = self._run_from(db, start)
            if keys:
                stored = np.frombuffer(b"".join(keys), _ROW_KEY)
                names = np.stack([stored["table"], stored["key"]], axis=1)
                yield int(stored["generation"][0]), self._rows(values, names)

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

    def _run_from(self, db: Rdict, start: bytes) -> tuple[list[bytes], list[bytes], bytes | None]:
        """Keys and values of one generation, and the key that follows them if that is a row's."""
        keys: list[bytes] = []
        values: list[bytes] = []
        size, prefix = 0, None
        for key, value in db.items(from_key=start):
            assert isinstance(key, bytes)
            if len(key) != _ROW_KEY.itemsize:
                if key in (_BOOKMARK_KEY, _FORMAT_KEY):
                    return keys, values, None
                raise self.damaged(f"{key[:20]!r} is no row's key")
            if key[:4] != prefix or size > _SCAN_BYTES:
                if keys:
                    return keys, values, key
                prefix = key[:4]
            keys.append(key)
            values.append(value)
            size += len(value)
        # The format key follows the last row, but `items` ends without a word at a block that it cannot read.
        raise self.damaged(_why_iteration_ends(db, keys[-1] if keys else start))

    def _rows(self, values: list[bytes], names: np.ndarray) -> Rows:
        data = bytearray().join(values)
        rows = Rows.of(np.frombuffer(data, np.int64, len(data) // 8))
        if 8 * rows.starts[-1] != len(data) or not np.array_equal(rows.names, names):
            raise self.damaged("a value is not the row that its key names")
        return rows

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
                if _DAMAGE.match(str(error)):
                    raise self.damaged(str(error)) from None
                raise DiskFailure(f"the cache in {self._folder} failed: {error}") from None

    def _open(self) -> Rdict:
        if damage := hidden_damage(self._folder):
            raise self.damaged(damage)
        for path in self._folder.glob(
            "OPTIONS-*"
        ):  # they have no checksum, and rocksdict prefers them to ours
            path.unlink()
        options = Options(raw_mode=True)
        options.set_wal_recovery_mode(
            DBRecoveryMode.point_in_time()
        )  # it keeps no write after one that is lost
        options.create_if_missing(True)
        options.set_compression_type(DBCompressionType.none())
        options.set_write_buffer_size(32 << 20)
        options.set_keep_log_file_num(2)
        table = BlockBasedOptions()
        table.set_bloom_filter(10, False)
        table.set_block_cache(Cache(8 << 20))
        options.set_block_based_table_factory(table)
        db = Rdict(str(self._folder), options)
        try:
            found = db.get(_FORMAT_KEY)
            if found is None:
                db[_FORMAT_KEY] = b"%d" % FORMAT_VERSION
            elif not (found.isdigit() and len(found) < 10):
                raise self.damaged(f"its format is given as {found[:20]!r}")
            elif int(found) > FORMAT_VERSION:
                raise NewerFormat(f"the cache in {self._folder}", int(found), FORMAT_VERSION)
        except Exception:
            with suppress(Exception):  # the traceback would keep it open, and its folder locked
                db.close()
            raise
        return db


class DiskFailure(Unavailable):
    """The disk is full or failing."""


class DamagedCache(Unavailable):
    """The folder holds nothing that the samplers cannot send again, so it can be deleted."""


def _row_keys(generation: int, names: np.ndarray) -> list[Any]:
    keys = np.empty(len(names), _ROW_KEY)
    keys["generation"], keys["table"], keys["key"] = generation, names[:, 0], names[:, 1]
    return keys.view(f"V{_ROW_KEY.itemsize}").tolist()


def _table_keys_from(db: Rdict, start: bytes, count: int) -> list[bytes]:
    table_prefix = start[: -_ROW_KEY["key"].itemsize]

    def is_in_table(key: Any) -> bool:
        return len(key) == _ROW_KEY.itemsize and key.startswith(table_prefix)

    stored: Iterator[Any] = db.keys(from_key=start)
    return list(takewhile(is_in_table, islice(stored, count)))


def _why_iteration_ends(db: Rdict, key: bytes) -> str:
    """Nothing is raised from here: a traceback would keep the iterator, and that keeps the database open."""
    iterator = db.iter()
    iterator.seek(key)
    if iterator.valid():
        iterator.next()
    try:
        iterator.status()
    except Exception as error:
        return str(error)
    return "its rows end too early"
