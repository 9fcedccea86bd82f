"""One flipped bit or one cut in a stopped graph's log: the answers are the oracle's, or a worker says why not.

HELIOS_DAMAGE_ROUNDS=50 makes each test try that many times as many places.
"""

import os
import shutil
import sqlite3
import tempfile
from collections import Counter, defaultdict
from contextlib import closing
from pathlib import Path
from random import Random

import numpy as np
import pytest

from helios.cluster import topics
from helios.errors import Conflict, HeliosError
from helios.log.interface import Address
from tests.damage.bench import PARTITIONS, Bench, Stalled

ROUNDS = int(os.environ.get("HELIOS_DAMAGE_ROUNDS", "1"))
SAMPLES = topics.samples(1, 0)
KEY = "(SELECT base FROM partitions WHERE topic = ? AND number = ?) + ?"


class Stopped:
    """A log with two checkpoints a partition, updates after them, and a write that is not yet sampled."""

    def __init__(self, folder, is_trimmed):
        self.folder = folder / "trial"
        with Bench(folder).start() as bench:
            for phase in range(3):
                bench.settle()
                bench.send(phase)
                bench.settle()
                if phase < 2:
                    bench.take_checkpoints()
            bench.check(3)
            bench.trim(history=is_trimmed, samples=is_trimmed)
            self.reports = bench.control.samplers.reports()
            addresses = [*topics.every(topics.HISTORY, PARTITIONS), *topics.every(topics.WANTS, PARTITIONS)]
            assert all(bench.log.starts([addresses[0], SAMPLES]).values()) == is_trimmed
            self.ends = bench.log.ends([*addresses, topics.CATALOG])
            bench.send(3)
        self.content = (folder / "log.sqlite").read_bytes()

    def restore(self, content=None):
        """In a new place: an error can keep a closed connection alive, whose end deletes the WAL by its path."""
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder = Path(tempfile.mkdtemp(dir=self.folder.parent))
        self.path = self.folder / "log.sqlite"
        self.path.write_bytes(content or self.content)

    def damage(self, random, address, first, end=None):
        """Flips a bit of one of these records, cuts it short, or deletes it."""
        place = (*address, random.randrange(first, end or self.ends[address]))
        with closing(sqlite3.connect(self.path, isolation_level=None)) as sql:
            (value,) = sql.execute(f"SELECT value FROM records WHERE key = {KEY}", place).fetchone()
            # The head, which says what the rest is, gets more than its share.
            at, how = random.randrange(random.choice([16, len(value), len(value)])), random.random()
            if how < 0.15:
                sql.execute(f"DELETE FROM records WHERE key = {KEY}", place)
            else:
                damaged = value[: max(at, 1)] if how < 0.35 else flipped(value, at, random)
                sql.execute(f"UPDATE records SET value = ? WHERE key = {KEY}", (damaged, *place))

    def damage_checkpoint(self, random, partition, which):
        manifest = self.reports[partition].checkpoints[which]
        first = manifest.first_offset
        self.damage(random, Address(topics.CHECKPOINTS, partition), first, first + manifest.chunks)

    def restart_and_check(self):
        with Bench(self.folder) as bench:
            bench.start().send(4)
            bench.settle()
            bench.check(5)


def flipped(data, at, random):
    return data[:at] + bytes([data[at] ^ 1 << random.randrange(8)]) + data[at + 1 :]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return Stopped(tmp_path_factory.mktemp("whole"), is_trimmed=False)


@pytest.fixture(scope="module")
def trimmed(tmp_path_factory):
    return Stopped(tmp_path_factory.mktemp("trimmed"), is_trimmed=True)


def trials(stopped, count, caplog):
    for seed in range(count * ROUNDS):
        print("seed", seed)
        stopped.restore()
        caplog.clear()
        yield Random(seed), seed % PARTITIONS


def test_a_damaged_checkpoint_gives_way_to_the_older_one(trimmed, caplog):
    for random, partition in trials(trimmed, 40, caplog):
        trimmed.damage_checkpoint(random, partition, -1)
        trimmed.restart_and_check()
        assert caplog.text.count(f"a checkpoint of partition {partition} cannot be used") == 1


def test_with_both_checkpoints_damaged_history_rebuilds_the_partition(whole, caplog):
    for random, partition in trials(whole, 10, caplog):
        for which in (0, 1):
            whole.damage_checkpoint(random, partition, which)
        whole.restart_and_check()
        assert caplog.text.count(f"a checkpoint of partition {partition} cannot be used") == 2


def test_with_both_checkpoints_damaged_and_history_trimmed_the_partition_stops(trimmed, caplog):
    for random, partition in trials(trimmed, 6, caplog):
        for which in (0, 1):
            trimmed.damage_checkpoint(random, partition, which)
        with pytest.raises(Stalled, match=rf"of history\[{partition}\] are missing"):
            trimmed.restart_and_check()


def test_damaged_history_after_the_checkpoint_stops_the_partition(whole, caplog):
    for random, partition in trials(whole, 14, caplog):
        first = whole.reports[partition].checkpoints[-1].history_offset
        whole.damage(random, Address(topics.HISTORY, partition), first)
        with pytest.raises(Stalled, match=rf"of history\[{partition}\] are missing: .*damaged"):
            whole.restart_and_check()


def test_damaged_wants_after_the_checkpoint_are_made_good(trimmed, caplog):
    for random, partition in trials(trimmed, 10, caplog):
        first = trimmed.reports[partition].checkpoints[-1].wants_offset
        trimmed.damage(random, Address(topics.WANTS, partition), first)
        trimmed.restart_and_check()
        assert "Every query will be subscribed again" in caplog.text


def test_no_query_is_built_from_damaged_history(whole, caplog):
    for random, partition in trials(whole, 6, caplog):
        end = whole.reports[partition].checkpoints[-1].history_offset
        whole.damage(random, Address(topics.HISTORY, partition), 0, end)
        with Bench(whole.folder).start() as bench:
            with pytest.raises(
                Conflict, match=rf"cannot be built: .* of history\[{partition}\] are missing: .*damaged"
            ):
                bench.finish(bench.control.install("new", "g.V('User').outV('Click').sample(20)"))
            bench.settle()
            bench.check(4)


def test_a_cache_that_meets_a_gap_in_samples_asks_for_its_shard_again(whole, caplog):
    whole.restore()
    with closing(sqlite3.connect(whole.path, isolation_level=None)) as sql:
        sql.execute(f"DELETE FROM records WHERE key = {KEY}", (*SAMPLES, 1))
    whole.restart_and_check()
    assert caplog.text.count("is damaged. The samplers will send this shard again") == 1


def test_a_cache_that_meets_a_damaged_record_in_samples_asks_for_its_shard_again(whole, caplog):
    for random, _ in trials(whole, 4, caplog):
        whole.damage(random, SAMPLES, 0, 2)
        whole.restart_and_check()
        assert caplog.text.count("The samplers will send this shard again") == 1


def test_a_graph_whose_newest_catalog_is_damaged_is_not_taken_for_a_new_or_an_older_one(whole, caplog):
    for random, _ in trials(whole, 6, caplog):
        end = whole.ends[topics.CATALOG]
        whole.damage(random, topics.CATALOG, end - 1)
        with pytest.raises(HeliosError, match="damaged"):
            whole.restart_and_check()


def test_a_flipped_bit_or_a_cut_anywhere_in_the_file(trimmed, caplog):
    pages, outcomes = defaultdict(list), Counter()
    for at in np.flatnonzero(np.convolve(np.frombuffer(trimmed.content, np.uint8), np.ones(5), "same")):
        pages[at >> 14].append(int(at))  # a page is mostly free space, so only bytes in or near use
    for random, _ in trials(trimmed, 50, caplog):
        at = random.choice(random.choice(list(pages.values())))
        trimmed.restore(
            trimmed.content[: at + 100] if random.random() < 0.05 else flipped(trimmed.content, at, random)
        )
        try:
            trimmed.restart_and_check()
            outcomes["right"] += 1
        except (HeliosError, Stalled):
            outcomes["refused"] += 1
        except AssertionError:
            if "set aside a record of history" not in caplog.text:
                raise
            outcomes["an unread write was rejected"] += 1
    print(outcomes)
    assert outcomes["right"] and outcomes["refused"]
