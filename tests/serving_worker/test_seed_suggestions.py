"""The seed that the console is offered."""

from contextlib import closing

import numpy as np
import pytest

from helios.keys import shard_of, text_key
from serving_worker.seed_suggestions import cached_seed
from tests.cluster import Cluster
from tests.serving_worker.pair import Pair
from tests.web.shop import call, ok, refusal

GRAPH = """
[graph]
name = "shop"
partitions = 2

[vertices]
User = { id = "string", features = { age = "float32" } }
Item = {}

[edges]
Click = { from = "User", to = "Item" }
Follows = { from = "User", to = "User" }

[queries]
branches = "g.V('User').alias('u').outV('Follows').sample(2).select('u').outV('Click').sample(2)"
follows = "g.V('User').outV('Follows').sample(2)"
clickers = "g.V('Item').inV('Click').sample(2)"
"""


@pytest.fixture
def pair(tmp_path):
    with closing(Pair(tmp_path)) as pair:
        yield pair


def suggested(pair):
    return cached_seed(pair.replica, pair.replica.queries["q"])


def test_the_seed_with_the_most_neighbors_is_found_before_and_after_it_reaches_the_disk(pair):
    pair.add("Similar", [1, 2], [3, 4])
    pair.settle()
    assert suggested(pair) is None
    pair.add("Click", [5, -7, -7, -7, 0, 0], [1, 1, 2, 3, 1, 2])
    pair.settle()
    assert suggested(pair) == "-7"

    pair.replica.finish()
    pair.start_replica(budget_bytes=1)
    pair.follow()
    assert {suggested(pair) for _ in range(50)} == {"-7"}


def test_only_a_few_rows_of_a_large_cache_are_read(pair):
    pair.add("Click", np.arange(5_000), np.zeros(5_000, np.int64))
    pair.settle()
    generation = pair.replica.queries["q"].generation.id
    assert 0 < pair.replica.cache.some_rows(generation, 0, 0).size < 200
    pair.replica.finish()
    assert 0 < pair.replica.cache.some_rows(generation, 0, 0).size < 200
    assert len({suggested(pair) for _ in range(20)}) > 1


def test_every_shard_suggests_the_only_seed_that_has_neighbors(tmp_path):
    user = "Zoë, whose ID is several words long"
    with Cluster(tmp_path, GRAPH, "--shards", "3") as cluster:
        cluster.client.set_vertices("User", ["loner", user], features={"age": [30, 40]})
        cluster.client.add_edges("Click", [user], [0], time=1)
        cluster.client.barrier()
        for worker in cluster.workers("serving"):
            seed_for = {
                query: ok(call(worker["url"], "GET", f"/internal/seed?query={query}"))["seed"]
                for query in ("branches", "follows", "clickers")
            }
            assert seed_for == {"branches": user, "follows": None, "clickers": "0"}
            cached = ok(call(worker["url"], "GET", "/internal/seed?query=branches&cached=true"))["seed"]
            assert cached == (user if worker["shard"] == shard_of(text_key(user.encode()), 3) else None)
        assert "no query is named" in refusal(call(cluster.url, "GET", "/internal/seed?query=gone"), 404)
