"""What every log promises."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from helios.errors import Conflict, TooLarge, Unavailable
from helios.log.interface import MAX_RECORD_BYTES, Address, Fenced, Progress, Trimmed
from helios.log.kafka.log import KafkaLog
from helios.log.memory import MemoryLog
from helios.log.sqlite.log import SqliteLog
from tests.log.waiting import PARTITIONS, A, B, contents, read_to, recovered, settle, until

NOTHING = Progress({}, b"")


def now_ms():
    return int(time.time() * 1000)


@pytest.fixture(params=["memory", "sqlite", "kafka"])
def log(request, tmp_path, graph, closed):
    if request.param == "memory":
        log = MemoryLog(clock_ms=now_ms)
    elif request.param == "sqlite":
        log = SqliteLog(tmp_path / "log.db")
    else:
        log = KafkaLog(request.getfixturevalue("kafka"), graph)
    closed(log).create("history", PARTITIONS)
    return log


def test_create_is_idempotent_and_only_grows(log):
    assert log.partitions("wants") == 0
    log.create("wants", 2)
    log.append([(Address("wants", 1), b"kept")])
    log.create("wants", 1)
    assert log.partitions("wants") == 2
    log.create("wants", 3)
    log.append([(Address("wants", 2), b"new")])
    assert [contents(log, Address("wants", n)) for n in range(3)] == [[], [b"kept"], [b"new"]]


def test_records_come_back_in_order_with_offsets_and_times(log, closed):
    began_ms = now_ms()
    log.append([(A, b"1"), (B, b"other"), (A, b"")])
    log.append([(A, b"3")])
    log.append([])
    assert (contents(log, A), contents(log, B)) == ([b"1", b"", b"3"], [b"other"])
    reader = closed(log.reader())
    reader.seek(A, 0)
    fetched = until(lambda: reader.poll(1 << 20, 0.1))[A]
    assert fetched.offsets[:2] == [0, 1] and fetched.position > fetched.offsets[-1]
    assert len(fetched.times_ms) == len(fetched.values)
    assert all(began_ms <= time_ms <= now_ms() for time_ms in fetched.times_ms)


def test_a_refused_append_writes_nothing(log):
    with pytest.raises(TooLarge, match=r"history\[1\]"):
        log.append([(A, b"x"), (B, bytes(MAX_RECORD_BYTES + 1))])
    with pytest.raises(Unavailable, match=r"absent\[0\]"):
        log.append([(A, b"x"), (Address("absent", 0), b"x")])
    with pytest.raises(Unavailable, match=r"history\[9\]"):
        log.ends([Address("history", 9)])
    assert contents(log, A) == [] and log.partitions("absent") == 0


def test_the_largest_record_passes(log):
    value = bytes(range(256)) * (MAX_RECORD_BYTES // 256)
    log.append([(A, value)])
    assert contents(log, A) == [value]


def test_seek_moves_both_ways_and_drop_stops(log, closed):
    log.append([(A, bytes([n])) for n in range(5)])
    end = log.ends([A])[A]
    reader = closed(log.reader())
    for offset in (3, 0, 4, 1):
        reader.seek(A, offset)
        assert read_to(reader, A, end) == [bytes([n]) for n in range(offset, 5)]
    reader.seek(A, 0)
    reader.drop(A)
    reader.drop(B)
    assert reader.poll(1 << 20, 0.2) == {}


def test_a_reader_may_start_before_its_topic_exists(log, closed):
    late = Address("late", 0)
    reader = closed(log.reader())
    reader.seek(late, 0)
    assert reader.poll(1 << 20, 0.2) == {}
    log.create("late", 1)
    log.append([(late, b"x")])
    assert read_to(reader, late, 1) == [b"x"]


def test_polls_are_bounded_and_starve_no_partition(log, closed):
    log.append([(address, bytes(10_000)) for address in (A, B) for _ in range(400)])
    reader = closed(log.reader())
    reader.seek(A, 0)
    reader.seek(B, 0)
    counts = {A: 0, B: 0}
    while max(counts.values()) < 400:
        fetched = until(lambda: reader.poll(50_000, 0.1))
        assert sum(len(each.values) for each in fetched.values()) <= 7
        for address, each in fetched.items():
            counts[address] += len(each.values)
    assert min(counts.values()) > 0


def test_a_trimmed_position_says_what_is_missing_and_loses_nothing_else(log, closed):
    log.append([(A, bytes([n])) for n in range(5)] + [(B, b"b")])
    log.trim(A, 3)
    log.trim(A, 1)
    assert log.starts([A, B]) == {A: 3, B: 0}
    reader = closed(log.reader())
    reader.seek(B, 0)
    reader.seek(A, 1)
    seen = []
    for _ in range(2):
        with pytest.raises(Trimmed, match=r"offsets 1 to 2 of history\[0\]"):
            until(lambda: seen.extend(v for each in reader.poll(99, 0.1).values() for v in each.values))
    reader.drop(A)
    assert (seen or read_to(reader, B, 1)) == [b"b"]
    reader.seek(A, 3)
    assert read_to(reader, A, 5) == [b"\3", b"\4"]


def test_many_partitions_are_trimmed_and_searched_at_once(log):
    for value in (b"0", b"1", b"2"):
        log.append([(A, value)])
        log.append([(B, value)])
    empty = Address("history", 2)
    log.trim_each({A: 1, B: 2, empty: 5})
    assert log.offsets_at([A, B, empty], 0) == log.starts([A, B, empty]) == {A: 1, B: 2, empty: 0}
    assert log.offsets_at([A, empty], now_ms() + 9999) == {A: 3, empty: 0}


def test_trimming_past_the_end_keeps_later_records(log):
    log.append([(A, b"old")])
    log.trim(A, 100)
    log.append([(A, b"new")])
    assert log.starts([A]) == {A: 1} and contents(log, A) == [b"new"]


def test_a_position_past_the_end_is_an_error(log, closed):
    reader = closed(log.reader())
    reader.seek(A, 7)
    with pytest.raises(Conflict, match="past its end"):
        until(lambda: reader.poll(99, 0.1))


def test_offset_at_finds_the_first_record_from_a_time(log):
    log.append([(A, b"early")])
    between_ms = now_ms() + 1
    until(lambda: now_ms() > between_ms)
    log.append([(A, b"late")])
    assert [log.offset_at(A, time_ms) for time_ms in (0, between_ms, now_ms() + 9999)] == [0, 1, 2]


def test_threads_share_a_log(log):
    def write(thread):
        for n in range(5):
            log.append([(A, bytes([thread, n])), (B, bytes([thread, n]))][: 1 + thread % 2])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))
    by_thread = sorted(contents(log, A), key=lambda value: value[0])
    assert by_thread == [bytes([thread, n]) for thread in range(4) for n in range(5)]
    assert len(contents(log, B)) == 10


def test_a_commit_records_outputs_and_progress(log, closed):
    assert log.progress(PARTITIONS) == dict.fromkeys(range(PARTITIONS), NOTHING)
    member = closed(log.join("a", PARTITIONS))
    (lease,) = settle(member)
    assert recovered(member, 0) == NOTHING
    for step in range(3):
        progress = {0: Progress({A: step, Address("wants", 0): 9}, b"note"), 2: Progress({}, bytes([step]))}
        member.commit(lease, [(B, bytes([step]))], progress)
        assert recovered(member, 0) == progress[0]
        until(lambda expected=progress: log.progress(PARTITIONS) == {1: NOTHING, 3: NOTHING} | expected)
    assert contents(log, B) == [b"\0", b"\1", b"\2"]


def test_a_failed_commit_changes_nothing_and_the_member_goes_on(log, closed):
    member = closed(log.join("a", PARTITIONS))
    (lease,) = settle(member)
    with pytest.raises(Unavailable):
        member.commit(lease, [(B, b"lost"), (Address("absent", 0), b"")], {0: Progress({A: 1}, b"")})
    assert recovered(member, 0) == NOTHING
    member.commit(lease, [(B, b"kept")], {0: Progress({A: 2}, b"")})
    assert contents(log, B) == [b"kept"]


def test_partitions_move_stickily_and_old_terms_are_fenced(log, closed):
    first = closed(log.join("a", PARTITIONS))
    (alone,) = settle(first)
    done = Progress({A: 5}, b"first")
    first.commit(alone, [], dict.fromkeys(range(PARTITIONS), done))
    second = closed(log.join("b", PARTITIONS))
    kept, given = settle(first, second)
    assert kept.terms.items() <= alone.terms.items()
    stayed, moved = min(kept.terms), min(given.terms)
    assert recovered(second, moved) == done

    first.commit(alone, [(B, b"held throughout")], {stayed: NOTHING})
    with pytest.raises(Fenced):
        first.commit(alone, [(B, b"given away")], {stayed: NOTHING, moved: NOTHING})
    second.close()
    (again,) = settle(first)
    assert again.terms[stayed] == alone.terms[stayed]
    with pytest.raises(Fenced):
        first.commit(alone, [(B, b"came back")], {moved: NOTHING})
    assert contents(log, B) == [b"held throughout"] and recovered(first, moved) == done


def test_a_member_with_the_same_id_replaces_the_old_one(log, closed):
    old = closed(log.join("a", PARTITIONS))
    (old_lease,) = settle(old)
    old.commit(old_lease, [(B, b"old")], {0: Progress({A: 1}, b"")})
    new = closed(log.join("a", PARTITIONS))
    (lease,) = settle(new)
    assert recovered(new, 0).offsets == {A: 1}
    with pytest.raises(Fenced):
        old.commit(old_lease, [(B, b"zombie")], {0: Progress({A: 2}, b"")})
    until(lambda: not old.lease().terms)
    old.close()
    new.commit(lease, [(B, b"new")], {0: Progress({A: 3}, b"")})
    assert contents(log, B) == [b"old", b"new"]
