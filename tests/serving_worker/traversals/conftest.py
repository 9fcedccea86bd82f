import pytest

from tests.serving_worker.traversals.graph import GRAPH, TRAVERSALS, served


@pytest.fixture(scope="package")
def whole(tmp_path_factory):
    """One graph shard, and no query but walks and PageRank."""
    with served(tmp_path_factory.mktemp("whole"), TRAVERSALS) as cluster:
        yield cluster


@pytest.fixture(scope="package")
def sharded(tmp_path_factory):
    with served(tmp_path_factory.mktemp("sharded"), GRAPH, "--graph-shards", "2") as cluster:
        yield cluster


@pytest.fixture(params=["whole", "sharded"])
def cluster(request):
    return request.getfixturevalue(request.param)
