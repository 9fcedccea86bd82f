"""Reading the SQLite log."""

import time
from contextlib import closing
from sqlite3 import Connection

from helios.log.interface import Address, Fetched
from helios.log.rules import out_of_range, send_to_back
from helios.log.sqlite.bell import Listener, listen
from helios.log.sqlite.damage import Lost
from helios.log.sqlite.database import Database
from helios.log.sqlite.records import Extent, checked_extent

# A reader that cannot hear the bell looks often after records came, and seldom when idle.
SHORTEST_NAP_S = 0.0005
LONGEST_NAP_S = 0.02
NAP_PER_IDLE_S = 0.01


class SqliteReader:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._positions: dict[Address, int] = {}
        self._drained_version: int | None = None
        self._busy_at = time.monotonic()
        self._listener: Listener | None = None
        self._has_waited = False

    def seek(self, address: Address, offset: int) -> None:
        self._positions[address] = int(offset)
        self._drained_version = None

    def drop(self, address: Address) -> None:
        self._positions.pop(address, None)

    def poll(self, max_bytes: int, timeout_s: float) -> dict[Address, Fetched]:
        deadline = time.monotonic() + timeout_s
        while True:
            version = self._database.version()
            if version != self._drained_version:
                if fetched := self._fetch(max_bytes):
                    self._busy_at = time.monotonic()
                    return fetched
                self._drained_version = version
            now = time.monotonic()
            if now >= deadline:
                return {}
            self._wait(min(LONGEST_NAP_S, deadline - now))

    def close(self) -> None:
        if self._listener:
            self._listener.close()
        self._database.close()

    def _wait(self, longest_s: float) -> None:
        if not self._has_waited:  # many readers never do, and a user has few inotify instances
            self._listener, self._has_waited = listen(self._database.bell), True
        elif self._listener:
            self._listener.wait(longest_s)
        else:
            time.sleep(
                min(longest_s, max(SHORTEST_NAP_S, (time.monotonic() - self._busy_at) * NAP_PER_IDLE_S))
            )

    def _fetch(self, max_bytes: int) -> dict[Address, Fetched]:
        fetched = {}
        with self._database.reading() as sql:
            behind = self._behind(sql)
            share = max_bytes // max(1, len(behind))
            for address, extent in behind.items():
                fetched[address] = records = self._read(sql, address, extent, share)
                max_bytes -= sum(map(len, records.values))
                if max_bytes <= 0:
                    break
        for address, records in fetched.items():
            self._positions[address] = records.position
        send_to_back(self._positions, fetched)
        return fetched

    def _behind(self, sql: Connection) -> dict[Address, Extent]:
        topics = list({address.topic for address in self._positions})
        query = "SELECT topic, number, base, start, stop FROM partitions WHERE topic IN ({})"
        extents = {row[:2]: row[2:] for row in sql.execute(query.format(",".join("?" * len(topics))), topics)}
        behind = {}
        for address, position in self._positions.items():
            if address in extents:
                extent = checked_extent(address, *extents[address])
                if error := out_of_range(address, position, extent.start, extent.end):
                    raise error
                if position < extent.end:
                    behind[address] = extent
        return behind

    def _read(self, sql: Connection, address: Address, extent: Extent, max_bytes: int) -> Fetched:
        """At least one record. It stops before a gap, which the next call then reports."""
        position, resume = self._positions[address], extent.end
        values, times_ms = [], []
        query = "SELECT key - ?1, time_ms, value FROM records WHERE key >= ?2 AND key < ?3 ORDER BY key"
        with closing(
            sql.execute(query, (extent.base, extent.base + position, extent.base + extent.end))
        ) as rows:
            for expected, (offset, time_ms, value) in enumerate(rows, position):
                if offset != expected or type(time_ms) is not int or type(value) is not bytes:
                    resume = max(offset, expected + 1)
                    break
                times_ms.append(time_ms)
                values.append(value)
                max_bytes -= len(value) or 1
                if max_bytes <= 0:
                    break
        if not values:
            raise Lost(address, position, resume, f"the log {self._database.path} is damaged")
        end = position + len(values)
        return Fetched(values, list(range(position, end)), times_ms, end)
