"""What a reader sees while one keeper takes over from another."""

from contextlib import closing

import numpy as np
import pytest

from helios.sample import from_msgpack
from helios.web.budget import ANY_BYTES
from serving_worker.cache.compiled_query import Seeds
from serving_worker.cache.publisher import Publisher
from serving_worker.reading.view import NeedsKeeper, View
from serving_worker.shared.memory import ANSWER_UNTIL_MS, SharedMemory
from tests.serving_worker.pair import Pair

USERS = np.arange(3_000)


class Worker:
    def __init__(self, pair):
        self.pair, self.memory = pair, SharedMemory(1)
        self.view = View(self.memory, 1, 0)
        pair.add("Click", USERS, USERS)
        self.start_keeper()
        pair.settle()
        self.publisher.renew()

    def start_keeper(self, budget_bytes=1 << 30):
        self.pair.replica.finish()
        self.pair.start_replica(budget_bytes, self.memory)
        self.publisher = Publisher(self.memory, self.pair.replica, list)

    def items(self, user):
        if query := self.view.query("q"):
            answer = self.view.answer(query, Seeds(np.array([user])), False, ANY_BYTES)
            return from_msgpack(answer.msgpack).vertices["Item"].id.tolist()
        raise NeedsKeeper("there is no lease")


@pytest.fixture
def worker(tmp_path, monkeypatch):
    monkeypatch.setattr("serving_worker.cache.publisher._LEASE_S", 600)  # no thread renews it here
    with closing(Pair(tmp_path)) as pair:
        yield Worker(pair)


def test_the_old_rows_answer_until_the_new_keeper_has_caught_up_and_are_then_freed(worker):
    before_bytes = worker.memory.nbytes
    for item in (7_000, 7_001, 7_002):
        before = worker.items(1)
        worker.pair.add("Click", [1], [item])
        worker.pair.settle(follow=False)
        worker.start_keeper()
        worker.publisher.renew()
        assert worker.items(1) == before
        assert worker.publisher.reach(0, {}) == (True, False), "a barrier would pass these stale answers by"
        worker.pair.follow()
        assert worker.publisher.reach(0, {}) == (True, True) and worker.items(1) == [item, *before]
    assert worker.memory.nbytes < 1.5 * before_bytes


def test_the_old_rows_go_when_both_would_not_fit(worker):
    cache_bytes = worker.pair.replica.cache.nbytes
    worker.start_keeper(cache_bytes * 3 // 2)
    worker.pair.replica._load()
    assert not worker.pair.replica.caught_up and worker.memory.nbytes < cache_bytes * 3 // 2
    with pytest.raises(NeedsKeeper):
        worker.items(1)


def test_a_new_keeper_does_not_revive_rows_whose_lease_has_ended(worker):
    worker.memory.words[ANSWER_UNTIL_MS] = 0
    worker.start_keeper()
    for _ in range(2):
        worker.publisher.renew()
        with pytest.raises(NeedsKeeper):
            worker.items(1)
    worker.pair.follow()
    worker.publisher.renew()
    assert worker.items(1) == [1]


def test_readers_stop_for_good_once_the_keeper_withdraws(worker):
    worker.publisher.withdraw()
    worker.publisher.renew()
    with pytest.raises(NeedsKeeper):
        worker.items(1)


def test_a_row_that_may_be_on_disk_is_left_to_the_keeper(worker):
    worker.start_keeper(4096)
    worker.pair.follow()
    worker.publisher.renew()
    with pytest.raises(NeedsKeeper):
        worker.items(1)
    worker.pair.replica.cache.budget_bytes = 1 << 30
    assert worker.pair.items(1) == worker.items(1) == [1]
