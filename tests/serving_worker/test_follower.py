"""One sampler and one replica on an in-memory log, stepped by hand."""

from contextlib import closing
from random import Random

import numpy as np
import pytest
from rocksdict import Options, Rdict

from helios.cluster import topics
from helios.cluster.setup import apply_graph_file
from helios.errors import NewerFormat
from helios.kernels.rows import PATCH
from helios.log.memory import MemoryLog
from helios.sample import from_msgpack
from helios.schema.graph_file import parse_graph_file
from helios.tables.rows import Rows
from helios.updates.batches import NEVER_US, NameBatch
from helios.updates.build import edge_batch, vertex_batch
from helios.updates.placement import place, to_history
from helios.wire.messages import decode_samples
from sampling_worker.worker import SamplingWorker
from serving_worker.answers import Seeds
from serving_worker.disk import Disk
from serving_worker.follower import Follower

FILE = parse_graph_file("""
graph = { name = "shop", partitions = 1, time_unit = "us" }
vertices = { User = {}, Item = { features = { x = "float32[32]" } }, Tag = { id = "string" } }
edges = { Click = { from = "User", to = "Item" }, Similar = { from = "Item", to = "Item" } }
queries.q = "g.V('User').outV('Click').sample(10).by('TopK').outV('Similar').sample(10).by('TopK')"
""")
SAMPLES = topics.samples(1, 0)


class Pair:
    def __init__(self, folder):
        self.log, self.disk, self.time = MemoryLog(Random(0), lambda: 1), Disk(folder), 0
        self.catalog = apply_graph_file(self.log, FILE, 1, False)
        self.sampler = SamplingWorker(self.log, "sampler", 1, lambda: 0)
        self.start_replica()
        self.settle()

    def start_replica(self, budget_bytes=1 << 30):
        self.replica = Follower(
            self.log, self.catalog, 0, self.disk, budget_bytes, now_s=lambda: 0, new_request_id=lambda: "r"
        )

    def add(self, edge, src, dst):
        times = self.time + np.arange(len(src))
        self.time += len(src)
        self.log.append(place(self.catalog, [edge_batch(FILE.schema, edge, src, dst, now_us=0, time=times)]))

    def step(self):
        while not (step := self.sampler.prepare(0)):
            pass
        assert self.sampler.commit(step)

    def follow(self):
        self.replica.turn(0)
        while not (
            self.replica.caught_up and self.replica.reach(0, {1: self.log.ends([SAMPLES])[SAMPLES]})[1]
        ):
            self.replica.turn(0)

    def settle(self, follow=True):
        for _ in range(100):
            if step := self.sampler.prepare(0):
                assert self.sampler.commit(step)
        if follow:
            self.follow()

    def sample(self, *users):
        [query] = self.replica.generations.values()
        return from_msgpack(self.replica.cache.answer(query, Seeds(np.array(users)), False).msgpack)

    def items(self, user):
        return self.sample(user).vertices["Item"].id.tolist()

    def close(self):
        self.disk.close()


@pytest.fixture
def pair(tmp_path):
    with closing(Pair(tmp_path / "cache")) as pair:
        yield pair


def test_pending_counts_each_row_on_its_way_once(pair):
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


def test_a_replay_over_a_cache_that_is_ahead_ends_right(pair):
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
    reader = pair.log.reader()
    reader.seek(SAMPLES, bookmark.positions[1])
    runs = decode_samples(reader.poll(1 << 30, 0)[SAMPLES].values[0])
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
    pair.settle()
    assert pair.items(1) == list(range(11, 1, -1))
    assert "1 cached rows are not what offset" in caplog.text


def test_two_string_ids_with_one_key_are_reported(pair):
    # No such pair is known for the real hash, so the key is given.
    for name in (b"first", b"other"):
        pair.log.append(
            to_history([NameBatch("Tag", np.array([5]), np.array([name]), np.array([NEVER_US]))], 1)
        )
        pair.settle()
    reader = pair.log.reader()
    reader.seek(topics.REJECTIONS, 0)
    [rejection] = reader.poll(1 << 20, 0)[topics.REJECTIONS].values
    assert b"has the same 64-bit key as another" in rejection


def test_a_cache_of_a_newer_format_is_refused_and_kept(tmp_path):
    Disk(tmp_path).close()
    with closing(Rdict(str(tmp_path), Options(raw_mode=True))) as db:
        db[b"\xffformat"] = b"2"
    for _ in range(2):
        with pytest.raises(NewerFormat, match="format version 2"):
            Disk(tmp_path)
