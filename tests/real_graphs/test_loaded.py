"""The graphs in examples/, loaded from their real files, answer as the oracle does."""

import functools

import pytest

from tests import real_records
from tests.example_loads import LOADS
from tests.oracle import Oracle
from tests.real_data import data_file
from tests.real_graphs.expected import Expected, example_graph


@functools.cache
def expected_of(name):
    graph, records = example_graph(name), list(getattr(real_records, name)())
    oracle = Oracle(graph)
    oracle.add_all(records)
    return Expected(graph, oracle, records), len(records)


@pytest.mark.soak_on("kafka")  # the replays load files there too
@pytest.mark.parametrize(
    "name", ["movielens", "finbench", "snb", pytest.param("mathoverflow", marks=pytest.mark.soak)]
)
def test_a_loaded_graph_matches_the_oracle(serve, name):
    expected, records = expected_of(name)
    with serve(example_graph(name)) as cluster:
        results = [cluster.client.load(data_file(path), **options) for path, options in LOADS[name]]
        assert sum(result.loaded for result in results) == records
        expected.check(cluster.client)  # with no barrier: a load returns once it is visible
