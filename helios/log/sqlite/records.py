"""Statements on the SQLite log's records and progress. Each runs inside its caller's transaction."""

import time
from collections import Counter
from collections.abc import Sequence
from itertools import count, repeat
from sqlite3 import Connection
from typing import Any, NamedTuple

from helios.errors import CorruptData
from helios.log.interface import Address, Output, Progress
from helios.log.progress_format import decode_progress
from helios.log.rules import missing
from helios.log.sqlite.database import OFFSET_BITS

_OFFSETS = 1 << OFFSET_BITS


class Extent(NamedTuple):
    base: int
    start: int
    end: int


def extent_of(sql: Connection, address: Address) -> Extent:
    row = sql.execute(
        "SELECT base, start, stop FROM partitions WHERE topic = ? AND number = ?",
        (address.topic, int(address.partition)),
    ).fetchone()
    if row is None:
        raise missing(address)
    return checked_extent(address, *row)


def checked_extent(address: Address, base: Any, start: Any, end: Any) -> Extent:
    whole_numbers = type(base) is type(start) is type(end) is int
    if not whole_numbers or base % _OFFSETS or not 0 <= start <= end < _OFFSETS:
        raise CorruptData(f"the bounds of {address.topic}[{address.partition}] make no sense")
    return Extent(base, start, end)


def check_partitions(sql: Connection) -> None:
    """SQLite has no checksums, and a wrong bound would hide records or give those of another partition."""
    rows = sql.execute("SELECT topic, number, base, start, stop FROM partitions").fetchall()
    free_bases = set(range(0, len(rows) * _OFFSETS, _OFFSETS))
    counts = Counter(topic for topic, *_ in rows)
    for topic, number, *bounds in rows:
        if number not in range(counts[topic]):
            raise CorruptData(f"it has {topic}[{number}], and lacks an earlier partition of that topic")
        base, _, end = checked_extent(Address(topic, number), *bounds)
        query = "SELECT 1 FROM records WHERE key >= ? AND key < ? LIMIT 1"
        if base not in free_bases or sql.execute(query, (base + end, base + _OFFSETS)).fetchone():
            raise CorruptData(f"the bounds of {topic}[{number}] do not fit its records")
        free_bases.remove(base)


def insert(sql: Connection, outputs: Sequence[Output]) -> None:
    by_address: dict[Address, list[bytes]] = {}
    for address, value in outputs:
        by_address.setdefault(address, []).append(value)
    now_ms = int(time.time() * 1000)
    rows: list[tuple[int, int, bytes]] = []
    ends = []
    for address, values in by_address.items():
        base, _, end = extent_of(sql, address)
        rows += zip(count(base + end), repeat(now_ms), values)
        ends.append((end + len(values), address.topic, int(address.partition)))
    sql.executemany("INSERT INTO records VALUES (?, ?, ?)", rows)
    sql.executemany("UPDATE partitions SET stop = ? WHERE topic = ? AND number = ?", ends)


def first_offset_at(sql: Connection, address: Address, time_ms: int, latest_ms: int = 2**63 - 1) -> int:
    base, start, end = extent_of(sql, address)
    row = sql.execute(
        "SELECT key FROM records WHERE key >= ? AND key < ? AND time_ms BETWEEN ? AND ? ORDER BY key LIMIT 1",
        (base + start, base + end, int(time_ms), latest_ms),
    ).fetchone()
    return end if row is None else row[0] - base


def delete_some(sql: Connection, address: Address, before: int, max_bytes: int) -> bool:
    """Trim toward an offset, by about `max_bytes` at most. True once there is no more to do."""
    base, start, end = extent_of(sql, address)
    reached = before = min(int(before), end)
    query = "SELECT key, ifnull(length(value), 0) FROM records WHERE key >= ? AND key < ? ORDER BY key"
    sizes = sql.execute(query, (base + start, base + before))
    for key, size in sizes:
        max_bytes -= size + 1024  # Tiny records take time too.
        if max_bytes <= 0:
            reached = max(key - base, start) + 1
            break
    sizes.close()
    if reached > start:
        sql.execute("DELETE FROM records WHERE key >= ? AND key < ?", (base + start, base + reached))
        sql.execute(
            "UPDATE partitions SET start = ? WHERE topic = ? AND number = ?",
            (reached, address.topic, int(address.partition)),
        )
    return reached >= before


def delete_expired(sql: Connection, max_bytes: int) -> bool:
    """Apply each topic's retention, by about `max_bytes` a partition. True once there is no more to do."""
    now_ms = int(time.time() * 1000)
    kept = "SELECT topic, number, retention_s FROM partitions WHERE retention_s IS NOT NULL AND start < stop"
    done = True
    for topic, number, retention_s in sql.execute(kept).fetchall():
        address = Address(topic, number)
        # A record stamped while the clock was far ahead must not keep all later ones until that day.
        before = first_offset_at(sql, address, now_ms - retention_s * 1000, now_ms + retention_s * 1000)
        done &= delete_some(sql, address, before, max_bytes)
    return done


def progress_of(sql: Connection, partition: int) -> Progress:
    # A value of the wrong type then fails to decode, and NULL does not pass for a partition that is new.
    query = "SELECT CAST(ifnull(value, '') AS BLOB) FROM progress WHERE number = ?"
    row = sql.execute(query, (int(partition),)).fetchone()
    return decode_progress(row and row[0], partition)
