"""The log of one machine: a SQLite file in WAL mode that many processes and threads share."""

import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from sqlite3 import Connection

from helios.errors import CorruptData, Unavailable
from helios.log.interface import Address, Output, Progress
from helios.log.rules import OneByOne, check_sizes
from helios.log.sqlite import records
from helios.log.sqlite.damage import DamagedLog
from helios.log.sqlite.database import OFFSET_BITS, Database
from helios.log.sqlite.member import SqliteMember
from helios.log.sqlite.reader import SqliteReader

# Deleting holds the write lock, so it goes a piece at a time.
TRIM_BYTES = 64 << 20
RETENTION_CHECK_S = 10.0


class SqliteLog(OneByOne):
    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise Unavailable(f"the log {path} cannot be created: {error}") from error
        try:
            self._writes = Database(path)
            self._writes.prepare()
            with self._writes.reading() as sql:
                records.check_partitions(sql)
        except DamagedLog as error:
            raise CorruptData(f"{error}; restore a backup") from error
        # Its own connection, so that a question never waits behind a write.
        self._reads = Database(path)
        self._retention_due_at = 0.0

    def create(self, topic: str, partitions: int, retention_s: int | None = None) -> None:
        with self._writes.writing() as sql:
            sql.executemany(
                "INSERT OR IGNORE INTO partitions "
                f"VALUES (?, ?, (SELECT count(*) FROM partitions) << {OFFSET_BITS}, 0, 0, NULL)",
                [(topic, number) for number in range(partitions)],
            )
            sql.execute("UPDATE partitions SET retention_s = ? WHERE topic = ?", (retention_s, topic))

    def partitions(self, topic: str) -> int:
        with self._reads.reading() as sql:
            return int(sql.execute("SELECT count(*) FROM partitions WHERE topic = ?", (topic,)).fetchone()[0])

    def append(self, outputs: Sequence[Output]) -> None:
        check_sizes(outputs)
        if outputs:
            with self._writes.writing() as sql:
                self._insert(sql, outputs)

    def reader(self) -> SqliteReader:
        return SqliteReader(Database(self._path))

    def starts(self, addresses: Iterable[Address]) -> dict[Address, int]:
        with self._reads.reading() as sql:
            return {address: records.extent_of(sql, address).start for address in addresses}

    def ends(self, addresses: Iterable[Address]) -> dict[Address, int]:
        with self._reads.reading() as sql:
            return {address: records.extent_of(sql, address).end for address in addresses}

    def offset_at(self, address: Address, time_ms: int) -> int:
        with self._reads.reading() as sql:
            return records.first_offset_at(sql, address, time_ms)

    def trim(self, address: Address, before: int) -> None:
        while True:
            with self._writes.writing() as sql:
                if records.delete_some(sql, address, before, TRIM_BYTES):
                    return
            time.sleep(0.001)  # Lets waiting writers in.

    def join(self, worker_id: str, partitions: int) -> SqliteMember:
        return SqliteMember(self._writes, self._reads, self._insert, worker_id, partitions)

    def progress(self, partitions: int) -> dict[int, Progress]:
        with self._reads.reading() as sql:
            return {number: records.progress_of(sql, number) for number in range(partitions)}

    def close(self) -> None:
        self._reads.close()
        self._writes.close()

    def _insert(self, sql: Connection, outputs: Sequence[Output]) -> None:
        """Writers apply retention, since only writing makes the file grow."""
        if time.monotonic() >= self._retention_due_at and records.delete_expired(sql, TRIM_BYTES):
            self._retention_due_at = time.monotonic() + RETENTION_CHECK_S
        records.insert(sql, outputs)
