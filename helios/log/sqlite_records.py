"""Statements on the SQLite log's records. Each runs inside its caller's transaction."""

import time
from collections.abc import Sequence
from sqlite3 import Connection
from typing import NamedTuple

from helios.log.interface import Address, Output
from helios.log.rules import missing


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
    return Extent(*row)


def insert(sql: Connection, outputs: Sequence[Output]) -> None:
    by_address: dict[Address, list[bytes]] = {}
    for address, value in outputs:
        by_address.setdefault(address, []).append(value)
    now_ms = int(time.time() * 1000)
    for address, values in by_address.items():
        base, _, end = extent_of(sql, address)
        rows = ((key, now_ms, value) for key, value in enumerate(values, base + end))
        sql.executemany("INSERT INTO records VALUES (?, ?, ?)", rows)
        sql.execute(
            "UPDATE partitions SET stop = ? WHERE topic = ? AND number = ?",
            (end + len(values), address.topic, int(address.partition)),
        )


def first_offset_at(sql: Connection, address: Address, time_ms: int) -> int:
    base, start, end = extent_of(sql, address)
    row = sql.execute(
        "SELECT key FROM records WHERE key >= ? AND key < ? AND time_ms >= ? ORDER BY key LIMIT 1",
        (base + start, base + end, int(time_ms)),
    ).fetchone()
    return end if row is None else row[0] - base


def delete_some(sql: Connection, address: Address, before: int, max_bytes: int) -> bool:
    """Trim toward an offset, by about `max_bytes` at most. True once there is no more to do."""
    base, start, end = extent_of(sql, address)
    before, reached = min(int(before), end), start
    sizes = sql.execute(
        "SELECT length(value) FROM records WHERE key >= ? AND key < ?", (base + start, base + before)
    )
    for (size,) in sizes:
        reached += 1
        max_bytes -= size + 1024  # Tiny records take time too.
        if max_bytes <= 0:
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
        before = first_offset_at(sql, address, now_ms - retention_s * 1000)
        done &= delete_some(sql, address, before, max_bytes)
    return done
