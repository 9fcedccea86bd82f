import pytest

from tests.cluster import Cluster
from tests.web.shop import GRAPH


@pytest.fixture(scope="package")
def shop(tmp_path_factory):
    """Two shards and no tokens. Tests share it, so each uses IDs of its own."""
    with Cluster(tmp_path_factory.mktemp("shop"), GRAPH, "--shards", "2") as cluster:
        pids = [worker["pid"] for worker in cluster.workers()]
        yield cluster
        assert [worker["pid"] for worker in cluster.workers()] == pids, cluster.output
        assert "Traceback" not in cluster.output
