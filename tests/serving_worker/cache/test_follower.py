"""What a replica holds and answers, through its own faults and those of the sampler."""

import resource
import signal
from contextlib import closing, contextmanager

import numpy as np
import pytest
from rocksdict import Options, Rdict

from helios.cluster import topics
from helios.cluster.placement import place, to_history
from helios.errors import NewerFormat
from helios.kernels.rows import PATCH
from helios.keys import shard_of
from helios.log.interface import Address
from helios.tables.rows import Rows
from helios.updates.batches import NEVER_US, NameBatch
from helios.updates.build import edge_batch, vertex_batch
from helios.wire.messages import Resend, decode_samples, decode_wants
from sampling_worker.held_partition import Sizes
from serving_worker.cache.disk import DamagedCache, Disk
from tests.serving_worker.pair import FILE, SAMPLES, Pair


@pytest.fixture
def pair(tmp_path):
    with closing(Pair(tmp_path / "cache")) as pair:
        yield pair


def test_pending_counts_each_row_on_its_way_once(pair, monkeypatch):
    monkeypatch.setattr("sampling_worker.partition.wants.MOST_WANTS_AHEAD", 0)
    pair.add("Click", [1, 1, 1, 2], [7, 8, 8, 9])
    pair.step()
    pair.follow()
    # Each distinct item lacks its features and its own sample, though both will turn out empty.
    assert [pair.sample(*users).pending for users in ([1], [2], [1, 2, 1], [3])] == [4, 2, 6, 0]
    pair.settle()
    assert pair.sample(1, 2).pending == 0


def test_a_full_cache_keeps_to_its_budget_and_gives_the_same_answers(pair):
    random, budget_bytes = np.random.default_rng(0), 1 << 20
    features = {"x": random.random((20_000, 32), np.float32)}
    items = vertex_batch(FILE.schema, "Item", np.arange(20_000), now_us=0, time=0, features=features)
    pair.log.append(place(pair.catalog, [items]))
    for _ in range(3):
        pair.add("Click", random.integers(2_000, size=10_000), random.integers(20_000, size=10_000))
        pair.add("Similar", *random.integers(20_000, size=(2, 50_000)))
        pair.settle()
    expected, rows = [pair.sample(user).to_dict() for user in range(100)], pair.replica.cache.rows
    assert pair.replica.cache.nbytes > 5 * budget_bytes
    pair.start_replica(budget_bytes)
    pair.follow()
    for user, answer in enumerate(expected):
        assert pair.sample(user).to_dict() == answer
        assert pair.replica.cache.nbytes <= budget_bytes
    assert pair.replica.cache.disk_answers > 50 and pair.replica.cache.rows == rows


def test_a_replay_over_a_cache_that_is_ahead_ends_right(pair, caplog):
    pair.add("Click", [1] * 10, range(10))
    pair.settle()
    pair.replica.finish()
    bookmark = pair.disk.bookmark()
    for item in (10, 11, 12):
        pair.add("Click", [1], [item])
        pair.settle()
    pair.replica.finish()
    pair.disk.save_bookmark(bookmark)
    pair.start_replica()
    pair.add("Click", [1], [13])
    pair.settle()
    assert pair.items(1) == list(range(13, 3, -1))
    assert not caplog.text
    runs = decode_samples(pair.read(SAMPLES, bookmark.positions[1])[0])
    assert any((Rows.of(run.words).headers & PATCH).any() for run in runs)


def test_a_cache_that_missed_a_record_starts_over(pair, caplog):
    pair.add("Click", [1] * 10, range(10))
    pair.settle()
    pair.replica.finish()
    pair.add("Click", [1], [10])
    pair.settle(follow=False)
    bookmark = pair.disk.bookmark()
    bookmark.positions[1] = pair.log.ends([SAMPLES])[SAMPLES]
    pair.disk.save_bookmark(bookmark)
    pair.start_replica()
    pair.follow()
    pair.add("Click", [1], [11])
    pair.run()
    assert pair.items(1) == list(range(11, 1, -1))
    assert "1 cached rows are not what offset" in caplog.text


def test_a_damaged_record_is_made_good_by_a_resend(pair):
    for item in range(12):
        pair.add("Click", [1], [item])
        pair.settle(follow=False)
        if item == 10:
            values = pair.log._partitions[SAMPLES].values
            values[-2:] = [b"damaged"] * 2
    pair.run()
    assert pair.items(1) == list(range(11, 1, -1))


@contextmanager
def full_disk():
    handler, limits = signal.signal(signal.SIGXFSZ, signal.SIG_IGN), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def add_many_users(pair, count):
    pair.add("Click", np.repeat(np.arange(100, 100 + count), 10), np.tile(np.arange(10), count))


def test_a_replica_that_slept_through_a_switch_answers_only_once_it_has_the_rows(pair):
    add_many_users(pair, 40_000)  # more than one turn reads
    pair.settle()
    next(pair.control.install("q", "g.V('User').outV('Click').sample(9).by('TopK')"))
    pair.switch()
    sizes = set()
    for _ in range(100):
        pair.turn()
        sample = pair.sample(*range(100, 40_100, 400))
        sizes.add(sample and len(sample.hops[0].center))
    assert {None, 900} <= sizes <= {1000, None, 900}


def test_a_replica_that_slept_through_a_reshard_waits_for_the_resend(pair):
    add_many_users(pair, 20)
    pair.settle()
    next(pair.control.reshard(2))
    pair.switch()
    pair.trim(topics.samples(2, 0))
    user = next(user for user in range(100, 120) if shard_of(user, 2) == 0)
    for _ in range(20):
        pair.turn()
    assert pair.replica.feeds[2].awaited and pair.sample(user) is None
    pair.run()
    assert pair.items(user) == list(range(9, -1, -1))


def test_a_wipe_that_the_disk_refused_is_made_good(pair):
    pair.add("Click", [2], [77])
    pair.settle()
    pair.replica.finish()
    delete = edge_batch(FILE.schema, "Click", [2], [77], now_us=0, time=999, deleted=True)
    pair.log.append(place(pair.catalog, [delete]))
    pair.settle(follow=False)
    pair.trim(SAMPLES)
    with full_disk():
        for _ in range(20):
            pair.turn()
    pair.run()
    pair.replica.finish()
    pair.start_replica()
    pair.run()
    assert pair.items(2) == []


def test_a_cache_that_a_full_disk_held_up_goes_on_without_starting_over(pair, caplog):
    pair.start_replica(1 << 20)
    pair.add("Click", [1] * 10, range(10))
    pair.settle()
    pair.replica.finish()
    pair.add("Click", [1], [10])
    add_many_users(pair, 5_000)
    pair.settle(follow=False)
    with full_disk():
        for _ in range(20):
            pair.turn()
    assert pair.replica.feeds[1].position < pair.log.ends([SAMPLES])[SAMPLES]
    pair.follow()
    assert pair.items(1) == list(range(10, 0, -1))
    assert "send this shard again" not in caplog.text


def test_damage_that_only_a_request_meets_is_healed(pair):
    add_many_users(pair, 20_000)
    pair.settle()
    pair.replica.finish()
    pair.start_replica(1 << 20)
    pair.follow()
    pair.disk.close()
    table = max(pair.folder.glob("*.sst"), key=lambda path: path.stat().st_size)
    with table.open("r+b") as file:
        file.seek(table.stat().st_size // 4)
        file.write(b"x" * (table.stat().st_size // 2))
    users = range(100, 20_100, 200)
    with pytest.raises(DamagedCache):
        pair.sample(*users)
    pair.run()
    assert len(pair.sample(*users).hops[0].center) == 1000


def test_a_resend_that_lacks_a_query_is_not_answered_from(pair):
    pair.add("Click", [1] * 3, range(3))
    pair.settle()
    pair.trim(Address(topics.WANTS, 0))
    pair.trim(SAMPLES)
    pair.start_sampler()
    for _ in range(2):  # nor after a restart
        pair.start_replica()
        pair.run()
        assert pair.replica.caught_up and pair.sample(1) is None
        pair.replica.finish()
    pair.switch()
    pair.run()
    assert pair.items(1) == [2, 1, 0]


def test_a_long_resend_under_writes_is_asked_for_once(pair):
    add_many_users(pair, 5_000)
    pair.start_sampler(Sizes(bulk_bytes=50_000))
    pair.run()
    pair.trim(SAMPLES)
    pair.start_replica()
    while not pair.replica.caught_up:
        pair.now_s += 3
        pair.turn()
        pair.add("Click", [1], [5])
        pair.step()
    assert pair.now_s > 60
    sections = [each for value in pair.read(Address(topics.WANTS, 0), 0) for each in decode_wants(value)]
    assert sum(isinstance(each, Resend) and each.bucket == 0 for each in sections) == 1


def test_two_string_ids_with_one_key_are_reported(pair):
    # No such pair is known for the real hash, so the key is given.
    for name in (b"first", b"other"):
        pair.log.append(
            to_history(
                pair.catalog, [NameBatch("Tag", np.array([5]), np.array([name]), np.array([NEVER_US]))]
            )
        )
        pair.settle()
    [rejection] = pair.read(topics.REJECTIONS, 0)
    assert b"has the same 64-bit key as another" in rejection


def test_a_cache_of_a_newer_format_is_refused_and_kept(tmp_path):
    Disk(tmp_path).close()
    with closing(Rdict(str(tmp_path), Options(raw_mode=True))) as db:
        db[b"\xffformat"] = b"2"
    for _ in range(2):
        with pytest.raises(NewerFormat, match="format version 2"):
            Disk(tmp_path)
