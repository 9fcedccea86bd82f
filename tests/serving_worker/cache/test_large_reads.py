"""What a read takes from a cache is bounded by its answer, however long the rows behind it are."""

import tracemalloc
from contextlib import closing, contextmanager

import numpy as np
import pytest

from helios import limits
from helios.errors import TooLarge
from helios.sample import from_msgpack
from serving_worker.cache import shard_cache as cache
from serving_worker.cache.compiled_query import Seeds
from serving_worker.cache.excerpt import Excerpt
from serving_worker.cache.follower import checked_rows
from tests.serving_worker.pair import Pair

MIB = 1 << 20
ITEMS = 1_000
HUB = Seeds(np.array([0]))
# Both hops read one table, so each item's row has 1,000 edges, of which the second hop takes one.
QUERY = "g.V('Item').outV('Similar').sample(1000).by('TopK').outV('Similar').sample(1).by('TopK')"


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    with closing(Pair(tmp_path_factory.mktemp("reads"))) as pair:
        next(pair.control.install("q", QUERY))
        pair.switch()
        pair.add("Similar", np.repeat(np.arange(ITEMS), ITEMS), np.tile(np.arange(ITEMS), ITEMS))
        pair.settle()
        pair.replica.finish()
        pair.expected = pair.sample(0).to_dict()
        assert pair.replica.cache.nbytes > 20 * MIB and len(pair.expected["hops"][1]["center"]) == ITEMS
        yield pair


@pytest.fixture(params=[1 << 30, MIB], ids=["in memory", "spilled"])
def pair(filled, request, monkeypatch):
    monkeypatch.setattr(cache, "_READ_WORDS", MIB // 8, raising=False)
    filled.start_replica(request.param)
    filled.follow()
    filled.budget_bytes = request.param
    return filled


@contextmanager
def allocating_under(size):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < size
    finally:
        tracemalloc.stop()


def test_an_answer(pair):
    with allocating_under(10 * MIB):
        sample = pair.sample(0)
    assert sample.to_dict() == pair.expected and pair.replica.cache.nbytes <= pair.budget_bytes


@pytest.mark.parametrize("cut", [True, False])
def test_rows_for_another_worker(pair, cut):
    query, excerpt = pair.replica.queries["q"], Excerpt()
    words = pair.replica.cache.rows_for(query, HUB.keys, cut)
    assert (words.nbytes < MIB) == cut
    excerpt.add(checked_rows(words, query.generation))
    assert (
        from_msgpack(query.answer(excerpt.store, HUB, False, gathered=True).msgpack).to_dict()
        == pair.expected
    )


def test_rows_past_a_limit_are_refused_and_leave_the_cache_within_its_budget(pair, monkeypatch):
    query = pair.replica.queries["q"]
    monkeypatch.setattr(limits, "MAX_GATHERED_BYTES", 2 * MIB, raising=False)
    with allocating_under(10 * MIB), pytest.raises(TooLarge, match="2 MiB of rows"):
        pair.replica.cache.rows_for(query, HUB.keys)
    assert pair.replica.cache.nbytes <= pair.budget_bytes


def test_rows_of_too_many_edges_are_refused_and_not_cut_short(pair):
    query = pair.replica.queries["q"]
    query.route = query.route._replace(edge_limit=2 * ITEMS - 1)
    with pytest.raises(TooLarge, match="edges"):
        pair.replica.cache.rows_for(query, HUB.keys)


@pytest.mark.parametrize("pair", [MIB], indirect=True)
def test_an_answer_that_would_read_too_much_from_disk_is_refused(pair, monkeypatch):
    monkeypatch.setattr(limits, "MAX_DISK_READ_BYTES", 10 * MIB, raising=False)
    with pytest.raises(TooLarge, match="raise --cache-mb"):
        pair.sample(0)


def test_a_start_with_a_small_cache(filled):
    with allocating_under(15 * MIB):
        filled.start_replica(MIB)
        filled.follow()
