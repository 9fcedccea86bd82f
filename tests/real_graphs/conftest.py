import pytest

from tests.cluster import Cluster
from tests.real_graphs.expected import SHARDS


@pytest.fixture(params=["sqlite", "kafka"])
def serve(request, tmp_path):
    """Gives a cluster of two samplers and two shards for a graph file's text, on each log in turn."""

    def cluster(graph):
        kafka = request.getfixturevalue("kafka") if request.param == "kafka" else None
        return Cluster(tmp_path, graph, "--samplers", 2, "--shards", SHARDS, kafka=kafka)

    return cluster
