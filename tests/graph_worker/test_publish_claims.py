"""Who publishes, and which partitions a graph shard's keys are in."""

import numpy as np
import pytest

from graph_worker.embeddings.publish_claims import publishers
from graph_worker.embeddings.publish_mirror import partitions_of
from helios.cluster.presence import Heartbeat
from helios.kernels.hashing import SHARD_STREAM, places_of


def beat(id, shard=0, shards=1, claim=None, holds=7):
    claims = {7: claim} if claim else {}
    return Heartbeat(
        role="graph", id=id, url="", pid=0, shard=shard, shards=shards, generations=[holds], claims=claims
    )


@pytest.mark.parametrize(
    ("alive", "chosen"),
    [
        ([], ""),
        ([beat("b"), beat("a")], "a"),
        ([beat("a", holds=6), beat("b")], "b"),
        ([beat("a"), beat("b", claim=1)], "b"),  # a replica that joins does not take over
        ([beat("a", claim=1), beat("b", claim=2)], "b"),  # nor does one that wakes up
        ([beat("a", claim=2), beat("b", claim=2)], "a"),
        ([beat("a"), beat("b", 0, 2, claim=1), beat("c", 1, 2, claim=2), beat("d", 1, 2)], "bc"),
        ([beat("a", 0, 2, claim=5), beat("b", 0, 3), beat("c", 1, 3), beat("d", 2, 3)], "bcd"),
    ],
)
def test_one_worker_publishes_for_each_shard_of_one_set(alive, chosen):
    assert publishers(alive, 7) == publishers(alive[::-1], 7) == set(chosen)


@pytest.mark.parametrize("partitions", [1, 2, 3, 6, 8, 12])
@pytest.mark.parametrize("shards", [1, 2, 3, 4, 7])
def test_a_shard_watches_exactly_the_partitions_that_have_its_keys(shards, partitions):
    keys = np.arange(20_000)
    shard_of, partition_of = (places_of(keys, SHARD_STREAM, count) for count in (shards, partitions))
    for shard in range(shards):
        ours, theirs = set(partition_of[shard_of == shard]), set(partition_of[shard_of != shard])
        assert partitions_of(shard, shards, partitions) == (sorted(ours - theirs), sorted(ours & theirs))
