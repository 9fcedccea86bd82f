"""The SQLite log's file: its tables, its connections, and transactions with a bounded wait."""

import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from helios.errors import CorruptData, NewerFormat, Unavailable
from helios.log.sqlite.bell import bell_of, ring
from helios.log.sqlite.damage import DamagedLog

FORMAT_VERSION = 1
LOCK_TIMEOUT_S = 20.0
WAL_BYTES = 32 << 20
READER_WAIT_S = 0.25

# A record's key is its partition's `base` plus its offset, so a partition is one range of one B-tree.
OFFSET_BITS = 44

_TABLES = (
    "CREATE TABLE partitions (topic TEXT, number INTEGER, base INTEGER, start INTEGER, stop INTEGER,"
    " retention_s INTEGER, PRIMARY KEY (topic, number)) WITHOUT ROWID",
    "CREATE TABLE records (key INTEGER PRIMARY KEY, time_ms INTEGER, value BLOB)",
    "CREATE TABLE members (worker_id TEXT PRIMARY KEY, token TEXT, renewed_s REAL) WITHOUT ROWID",
    "CREATE TABLE leases (number INTEGER PRIMARY KEY, worker_id TEXT, term INTEGER)",
    "CREATE TABLE progress (number INTEGER PRIMARY KEY, value BLOB)",
)

# A constraint fails only where a key is taken that should be free.
_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CONSTRAINT)


class Locked(Unavailable):
    """Another writer held the file for the whole wait."""


class Database:
    """One connection, which threads take in turn."""

    def __init__(self, path: Path) -> None:
        self.path, self._wal = path, Path(f"{path}-wal")
        self.bell = bell_of(path)
        self._turn = threading.Lock()
        self._reader_at_frame: int | None = None
        with self._translated():
            self._connection = sqlite3.connect(
                path, timeout=LOCK_TIMEOUT_S, isolation_level=None, check_same_thread=False
            )
            self._connection.execute("PRAGMA synchronous = FULL")
            # Some builds zero every freed page, which would make trimming cost as much as writing.
            self._connection.execute("PRAGMA secure_delete = OFF")
            self._connection.execute(f"PRAGMA journal_size_limit = {WAL_BYTES}")

    def prepare(self) -> None:
        """Create the tables of a new log, and refuse a newer or a damaged one."""
        with self.reading() as sql:
            (version,) = sql.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise NewerFormat(f"the log {self.path}", version, FORMAT_VERSION)
        with self._translated():
            if version == 0:
                self._connection.execute("PRAGMA page_size = 16384")
            # Every time, because a backup made by VACUUM INTO is not in WAL mode.
            ((mode,),) = self._lock_with("PRAGMA journal_mode = WAL", time.monotonic() + LOCK_TIMEOUT_S)
        if mode != "wal":
            raise Unavailable(f"the log {self.path} cannot be used: SQLite cannot keep it in WAL mode")
        if version == 0:
            with self.writing() as sql:
                if sql.execute("PRAGMA user_version").fetchone() == (0,):
                    for table in _TABLES:
                        sql.execute(table)
                    sql.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        with self.reading() as sql:
            # Not `records`, which would take as long as reading the whole file.
            for table in ("partitions", "members", "leases", "progress"):
                if (verdict := sql.execute(f"PRAGMA quick_check({table})").fetchone()[0]) != "ok":
                    raise CorruptData(f"in the table {table}, {verdict.splitlines()[-1]}")

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """One snapshot."""
        with self._turn, self._translated():
            self._connection.execute("BEGIN")
            try:
                yield self._connection
            finally:
                self._connection.rollback()

    @contextmanager
    def writing(self, timeout_s: float | None = None) -> Iterator[sqlite3.Connection]:
        """One durable transaction, rolled back on any error."""
        timeout_s = LOCK_TIMEOUT_S if timeout_s is None else timeout_s
        deadline = time.monotonic() + timeout_s
        if not self._turn.acquire(timeout=timeout_s):
            raise self._locked()
        try:
            with self._translated():
                try:
                    self._lock_with("BEGIN IMMEDIATE", deadline)
                    yield self._connection
                    self._connection.commit()
                finally:
                    self._connection.rollback()
            ring(self.bell)
            self._bound_wal()
        finally:
            self._turn.release()

    def write_alone(self, statement: str, parameters: tuple[object, ...]) -> None:
        """Takes and frees the write lock in one call, so a thread that is starved of the GIL blocks nobody."""
        with self._turn, self._translated():
            self._connection.execute(statement, parameters)

    def another(self) -> "Database":
        return Database(self.path)

    def version(self) -> int:
        """A number that changes when another connection commits."""
        with self._turn, self._translated():
            return int(self._connection.execute("PRAGMA data_version").fetchone()[0])

    def close(self) -> None:
        with self._turn:
            self._connection.close()

    def _lock_with(self, statement: str, deadline: float) -> list[Any]:
        # SQLite's own wait backs off to 100 ms, so a busy writer would starve the others.
        with self._waiting_up_to(0):
            began = time.monotonic()
            while True:
                try:
                    return self._connection.execute(statement).fetchall()
                except sqlite3.OperationalError as error:
                    if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY:
                        raise
                now = time.monotonic()
                if now >= deadline:
                    raise self._locked()
                time.sleep(0.0003 if now - began < 1 else 0.003)

    def _bound_wal(self) -> None:
        """Automatic checkpoints never wait for readers, so overlapping ones would let the WAL grow."""
        # The commit stands whatever happens here. If the disk is full, the next write says so.
        with suppress(OSError, sqlite3.DatabaseError):
            if self._wal.stat().st_size <= 2 * WAL_BYTES:
                return
            busy, _, copied = self._connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
            # Waiting holds the write lock, so a reader that outlasted one wait, as a backup does, gets no other.
            if not busy and copied != self._reader_at_frame:
                with self._waiting_up_to(READER_WAIT_S):
                    busy, _, copied = self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
                self._reader_at_frame = copied if busy else None

    @contextmanager
    def _waiting_up_to(self, timeout_s: float) -> Iterator[None]:
        self._connection.execute(f"PRAGMA busy_timeout = {int(timeout_s * 1000)}")
        try:
            yield
        finally:
            self._connection.execute(f"PRAGMA busy_timeout = {int(LOCK_TIMEOUT_S * 1000)}")

    def _locked(self) -> Locked:
        return Locked(f"the log {self.path} is locked: another writer has not finished")

    @contextmanager
    def _translated(self) -> Iterator[None]:
        """`CorruptData` from within is what a statement found wrong in rows that SQLite itself could read."""
        try:
            yield
        except (sqlite3.DatabaseError, CorruptData, UnicodeDecodeError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code in _DAMAGE_CODES or not isinstance(error, sqlite3.DatabaseError):
                raise DamagedLog(f"the log {self.path} is damaged: {error}") from error
            raise Unavailable(f"the log {self.path} cannot be used: {error}") from error
