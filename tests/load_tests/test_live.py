"""The headline workload's writes, probes and checks, against a real Helios and a real Redis."""

import shutil
import time

import pytest

from load_tests.bench import freshness, graphs
from load_tests.bench.peers import sorted_sets
from load_tests.bench.peers.expected import check_right
from load_tests.bench.service import Service
from load_tests.bench.steady_writes import steady_writes

GRAPH = graphs.clicks(0.002)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("service"), GRAPH) as running:
        running.set_features()
        yield running.fill()


@pytest.fixture
def redis(tmp_path):
    if not shutil.which("redis-server") or sorted_sets.redis is None:
        pytest.skip("Redis or its client is not installed")
    with sorted_sets.Redis(tmp_path, GRAPH) as running:
        running.set_features()
        yield running.fill()


def test_probes_beside_writes_change_no_other_answer(service):
    held = service.edges_held
    with steady_writes(service, service.writer(), 3_000, 1) as writing:
        assert freshness.of_new_neighbors(service, 0.2).p50_ms > 0
    assert service.edges_held > held and 0 < writing.applied_per_s <= writing.per_s <= 3_000
    check_right(service)


@pytest.mark.parametrize("connections", [1, 8])
def test_redis_takes_the_writes_at_both_ends_and_counts_them_also_after_a_failure(redis, connections):
    with pytest.raises(KeyError), steady_writes(redis, redis.writer(connections), 50_000, 1):
        time.sleep(0.2)
        raise KeyError
    assert redis.edges_held > GRAPH.edge_count
    check_right(redis)


def test_a_store_that_lacks_edges_which_it_was_sent_is_refused(redis):
    redis.edges_held += 100
    with pytest.raises(AssertionError, match=r"Expected and Redis give seed \d+ other edges"):
        check_right(redis)
