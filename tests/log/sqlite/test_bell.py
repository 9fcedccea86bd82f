"""A commit wakes the readers that wait."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from helios.log.interface import Address
from helios.log.sqlite import reader as reading
from helios.log.sqlite.bell import bell_of, listen
from helios.log.sqlite.log import SqliteLog
from tests.log.waiting import until

A = Address("history", 0)
only_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has inotify")


@pytest.fixture
def log(tmp_path, closed):
    log = closed(SqliteLog(tmp_path / "log.sqlite"))
    log.create(A.topic, 1)
    return log


def read_while_waiting(log, reader):
    reader.seek(A, 0)
    with ThreadPoolExecutor(1) as pool:
        polled = pool.submit(reader.poll, 1, 60)
        until(lambda: reader._has_waited)
        log.append([(A, b"record")])
        return polled.result(30)[A].values


@only_linux
def test_the_bell_rings_once_for_commits_and_never_for_reads(log, tmp_path, closed):
    listener = closed(listen(bell_of(tmp_path / "log.sqlite")))
    log.ends([A])
    assert not listener.wait(0)
    log.append([(A, b"record")])
    assert listener.wait(0) and not listener.wait(0)


@only_linux
def test_a_waiting_reader_needs_no_nap_to_end(log, closed, monkeypatch):
    monkeypatch.setattr(reading, "SHORTEST_NAP_S", 60)
    monkeypatch.setattr(reading, "LONGEST_NAP_S", 60)
    assert read_while_waiting(log, closed(log.reader())) == [b"record"]


@pytest.mark.parametrize("deaf", ["writer", "reader"])
def test_records_arrive_without_the_bell(log, closed, deaf):
    reader = closed(log.reader())
    (log._writes if deaf == "writer" else reader._database).bell = b"/nowhere/log.sqlite-shm"
    assert read_while_waiting(log, reader) == [b"record"]
