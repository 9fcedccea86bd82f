"""Who keeps a lease on SQLite, and who loses it."""

import os
import signal
import sqlite3
import subprocess
import sys
import time

import pytest

from helios.log.interface import Progress
from helios.log.sqlite import member as sqlite_member
from helios.log.sqlite.log import SqliteLog
from tests.log.waiting import PARTITIONS, A, contents, recovered, settle, until

LEASE_S = 1.5
YEAR_S = 365 * 86_400

# It computes until its input has a line, as in a long step, and then commits under its first lease.
BUSY_MEMBER = f"""
import select, sys
from pathlib import Path
from helios.log.sqlite import member as sqlite_member
from helios.log.interface import Address, Fenced, Progress
from helios.log.sqlite.log import SqliteLog
sqlite_member.LEASE_S = {LEASE_S}
member = SqliteLog(Path(sys.argv[1])).join("busy", {PARTITIONS})
lease = member.lease()
print(min(lease.terms), flush=True)
while not select.select([sys.stdin], [], [], 0)[0]:
    sum(range(1_000_000))
try:
    member.commit(lease, [(Address("history", 0), b"step")], dict.fromkeys(lease.terms, Progress({{}}, b"busy")))
    print("committed")
except Fenced:
    print("fenced")
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.db"


@pytest.fixture
def log(path, closed, monkeypatch):
    monkeypatch.setattr(sqlite_member, "LEASE_S", LEASE_S)
    log = closed(SqliteLog(path))
    log.create("history", PARTITIONS)
    return log


@pytest.fixture
def member(log, closed):
    return closed(log.join("a", PARTITIONS))


@pytest.fixture
def busy(member, path):
    command = [sys.executable, "-c", BUSY_MEMBER, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            process.partition = int(process.stdout.readline())
            yield process
        finally:
            process.kill()


def keep_asking(*members, leases):
    """The members' leases after that many have had time to run out."""
    deadline = time.monotonic() + leases * LEASE_S
    until(lambda: [member.lease() for member in members] and time.monotonic() > deadline)
    return [member.lease() for member in members]


def set_wall_clock(monkeypatch, ahead_s):
    monkeypatch.setattr(time, "time", lambda: time.time_ns() / 1e9 + ahead_s)


def test_a_busy_member_keeps_its_partitions_however_long_its_step(log, member, busy):
    (lease,) = keep_asking(member, leases=2)
    assert len(lease.terms) == PARTITIONS // 2
    assert busy.communicate("\n")[0] == "committed\n" and contents(log, A) == [b"step"]


def test_a_frozen_member_loses_its_partitions_and_is_fenced(log, member, busy, path, closed):
    outside_a_write = closed(sqlite3.connect(path, 60, isolation_level=None))
    outside_a_write.execute("BEGIN IMMEDIATE")
    busy.send_signal(signal.SIGSTOP)
    os.waitpid(busy.pid, os.WUNTRACED)
    outside_a_write.rollback()
    until(lambda: len(member.lease().terms) == PARTITIONS)
    busy.send_signal(signal.SIGCONT)
    assert busy.communicate("\n")[0] == "fenced\n"
    assert contents(log, A) == [] and recovered(member, busy.partition) == Progress({}, b"")


def test_a_dead_member_loses_its_partitions_though_the_clock_is_set_back(member, busy, monkeypatch):
    busy.kill()
    set_wall_clock(monkeypatch, -YEAR_S)
    until(lambda: len(member.lease().terms) == PARTITIONS)


def test_a_newcomer_does_not_wait_for_members_that_were_long_gone(log, member, busy, closed, monkeypatch):
    busy.kill()
    busy.wait()
    member.close()
    set_wall_clock(monkeypatch, 60)
    assert len(closed(log.join("new", PARTITIONS)).lease().terms) == PARTITIONS


def test_jumps_of_the_wall_clock_end_no_lease(log, member, closed, monkeypatch):
    members = [member, closed(log.join("b", PARTITIONS))]
    before = settle(*members)
    for ahead_s in (YEAR_S, 0):
        set_wall_clock(monkeypatch, ahead_s)
        assert keep_asking(*members, leases=0.4) == before


def test_members_that_were_all_held_up_keep_their_terms(log, member, path, closed):
    members = [member, closed(log.join("b", PARTITIONS))]
    settle(*members)
    before = keep_asking(*members, leases=0.3)
    frozen = closed(sqlite3.connect(path, 60, isolation_level=None))
    frozen.execute("BEGIN IMMEDIATE")
    keep_asking(*members, leases=1.2)
    frozen.rollback()
    assert keep_asking(*members, leases=0.3) == before
