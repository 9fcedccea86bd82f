import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from helios.errors import CorruptData, NewerFormat, Unavailable
from helios.log.interface import Trimmed
from helios.log.sqlite import database as sqlite_database
from helios.log.sqlite import log as sqlite
from helios.log.sqlite import member as sqlite_member
from helios.log.sqlite.log import SqliteLog
from tests.log.waiting import PARTITIONS, A, B, contents

WRITER = """
import sys
from pathlib import Path
from helios.log.interface import Address
from helios.log.sqlite.log import SqliteLog
log = SqliteLog(Path(sys.argv[1]))
log.create("history", 2)
for n in range(100_000):
    log.append([(Address("history", p), f"{sys.argv[2]} {n}".encode()) for p in (0, 1)])
    print(n, flush=True)
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.db"


@pytest.fixture
def log(path, closed):
    log = closed(SqliteLog(path))
    log.create("history", PARTITIONS)
    return log


def test_processes_that_race_and_are_killed_leave_whole_appends(path, closed):
    commands = [[sys.executable, "-c", WRITER, path, name] for name in "abc"]
    writers = [subprocess.Popen(command, stdout=subprocess.PIPE) for command in commands]
    try:
        for writer in writers:
            assert [int(writer.stdout.readline()) for _ in range(50)] == list(range(50))
    finally:
        for writer in writers:
            writer.kill()
            writer.communicate()
    log = closed(SqliteLog(path))
    values = contents(log, A)
    assert values == contents(log, B)
    assert {f"{name} {n}".encode() for name in "abc" for n in range(50)} <= set(values)


def test_disk_use_levels_off_under_trimming(log, path, monkeypatch):
    monkeypatch.setattr(sqlite, "TRIM_BYTES", 1 << 20)
    for _ in range(30):
        log.append([(A, bytes(1 << 20))] * 4)
        end = log.ends([A])[A]
        log.trim(A, end - 1)
        assert log.starts([A]) == {A: end - 1}
    assert path.stat().st_size < 8 << 20
    assert Path(f"{path}-wal").stat().st_size <= sqlite_database.WAL_BYTES


def snapshot_of(path):
    sql = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    sql.execute("BEGIN")
    sql.execute("SELECT count(*) FROM records").fetchall()
    return sql


def test_writers_wait_once_for_a_long_reader_and_the_wal_shrinks_after_it(path, closed, monkeypatch):
    monkeypatch.setattr(sqlite_database, "WAL_BYTES", 1 << 20)
    log, statements, wal = closed(SqliteLog(path)), [], Path(f"{path}-wal")
    log.create("history", 1)
    with log._writes.reading() as sql:
        sql.set_trace_callback(statements.append)
    for _ in range(2):
        statements.clear()
        with closing(snapshot_of(path)):
            log.append([(A, bytes(3 << 20))])
            for _ in range(10):
                log.append([(A, b"x")])
            assert wal.stat().st_size > 3 << 20
        assert statements.count("PRAGMA wal_checkpoint(TRUNCATE)") == 1
        log.append([(A, b"x")])
        assert wal.stat().st_size <= 1 << 20


def test_short_readers_that_always_overlap_do_not_make_the_wal_grow(path, closed, monkeypatch):
    monkeypatch.setattr(sqlite_database, "WAL_BYTES", 1 << 20)
    monkeypatch.setattr(sqlite_database, "READER_WAIT_S", 60)
    log, readers = closed(SqliteLog(path)), []
    log.create("history", 1)

    def leave_when_waited_for(statement):
        while "TRUNCATE" in statement and readers:
            readers.pop().close()

    with log._writes.reading() as sql:
        sql.set_trace_callback(leave_when_waited_for)
    for _ in range(12):
        readers.append(closed(snapshot_of(path)))
        if len(readers) > 1:
            readers.pop(0).close()
        log.append([(A, bytes(1 << 19))])
        assert Path(f"{path}-wal").stat().st_size <= 2 << 20


def test_retention_drops_only_old_records_of_its_topic(log, monkeypatch):
    monkeypatch.setattr(sqlite, "RETENTION_CHECK_S", 0)
    brief = A._replace(topic="brief")
    log.create("brief", 1, retention_s=100)
    began = time.time()
    for age_s in (0, 60, 120):
        monkeypatch.setattr(time, "time", lambda age_s=age_s: began + age_s)
        log.append([(brief, bytes([age_s])), (A, b"")])
    assert contents(log, brief) == [bytes([60]), bytes([120])] and len(contents(log, A)) == 3


def test_retention_goes_on_past_a_record_from_a_clock_that_was_far_ahead(log, monkeypatch):
    monkeypatch.setattr(sqlite, "RETENTION_CHECK_S", 0)
    brief = A._replace(topic="brief")
    log.create("brief", 1, retention_s=100)
    began = time.time()
    for ahead_s in (10**8, 0, 200):
        monkeypatch.setattr(time, "time", lambda ahead_s=ahead_s: began + ahead_s)
        log.append([(brief, b"%d" % ahead_s)])
    assert contents(log, brief) == [b"200"]


def test_a_full_file_is_unavailable_until_there_is_room(log):
    log.append([(A, b"before")])
    with log._writes.reading() as sql:
        sql.execute("PRAGMA max_page_count = 40")
    with pytest.raises(Unavailable, match=r"log\.db.*disk is full"):
        log.append([(A, b"lost"), (B, bytes(1 << 20))])
    with log._writes.reading() as sql:
        sql.execute("PRAGMA max_page_count = 100000")
    log.append([(A, b"after"), (B, bytes(1 << 20))])
    assert contents(log, A) == [b"before", b"after"]


def test_a_locked_file_stops_only_writes_and_only_for_now(log, path, closed, monkeypatch):
    member = closed(log.join("a", PARTITIONS))
    terms = member.lease().terms
    monkeypatch.setattr(sqlite_database, "LOCK_TIMEOUT_S", 0.05)
    monkeypatch.setattr(sqlite_member, "LEASE_S", 0.01)
    frozen = closed(sqlite3.connect(path, isolation_level=None))
    frozen.execute("BEGIN IMMEDIATE")
    with pytest.raises(Unavailable, match="locked"):
        log.append([(A, b"lost")])
    assert member.lease().terms == terms and log.ends([A]) == {A: 0}
    frozen.rollback()
    log.append([(A, b"kept")])
    assert contents(log, A) == [b"kept"]


def test_files_that_are_not_ours_to_read_are_refused(log, path, closed):
    closed(sqlite3.connect(path)).execute("PRAGMA user_version = 2")
    with pytest.raises(NewerFormat, match="version 2"):
        SqliteLog(path)
    other = path.with_name("notes.txt")
    other.write_text("not a database " * 100)
    with pytest.raises(CorruptData, match=r"notes\.txt"):
        SqliteLog(other)
    with pytest.raises(Unavailable, match="cannot be created"):
        SqliteLog(other / "log.db")


def test_a_database_that_refuses_wal_mode_is_refused():
    with pytest.raises(Unavailable, match="cannot keep it in WAL mode"):
        SqliteLog(Path(":memory:"))


def edit(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as sql:
        sql.execute(statement)


@pytest.mark.parametrize(
    ("damage", "first", "last"),
    [
        ("DELETE FROM records WHERE key IN (1, 2)", 1, 2),
        ("DELETE FROM records WHERE key > 2", 3, 4),
        ("UPDATE records SET value = NULL WHERE key = 2", 2, 2),
        ("UPDATE records SET time_ms = 'x' WHERE key = 2", 2, 2),
    ],
)
def test_missing_records_are_named_and_can_be_read_or_trimmed_past(log, path, closed, damage, first, last):
    values = [bytes([n]) for n in range(5)]
    log.append([(A, value) for value in values])
    edit(path, damage)
    reader = closed(log.reader())
    reader.seek(A, 0)
    assert reader.poll(99, 0)[A].values == values[:first]
    with pytest.raises(
        Trimmed, match=rf"offsets {first} to {last} of history\[0\] .*log\.db is damaged"
    ) as caught:
        reader.poll(99, 0)
    log.trim(A, caught.value.start)
    assert contents(log, A) == values[last + 1 :]


@pytest.mark.parametrize(
    "change", ["stop = 1", "start = NULL", "base = 1", "base = 1 << 44", "topic = 'hist'"]
)
def test_a_log_with_wrong_bounds_does_not_open(log, path, change):
    log.append([(A, b"1"), (A, b"2")])
    edit(path, f"UPDATE partitions SET {change} WHERE number = 0")
    with pytest.raises(CorruptData, match=r"log\.db is damaged: .*history\[\d\].*; restore a backup"):
        SqliteLog(path)


def test_damage_to_an_open_log_is_not_blamed_on_the_request(log, path):
    log.append([(A, b"1"), (A, b"2")])
    edit(path, "UPDATE partitions SET stop = 1 WHERE number = 0")
    edit(path, "INSERT INTO progress VALUES (0, NULL)")
    for call in (lambda: log.append([(A, b"3")]), lambda: log.progress(PARTITIONS)):
        with pytest.raises(Unavailable, match=r"log\.db is damaged"):
            call()
