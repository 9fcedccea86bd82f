import pytest

from tests.cluster import Cluster


def served(folder, *flags):
    from tests.serving_worker.embeddings.bank import GRAPH, TOKENS, Sums  # which skips without onnx

    (folder / "risk.onnx").write_bytes(Sums().content)
    with Cluster(folder, GRAPH, *flags, env=TOKENS) as cluster, cluster.client:
        yield cluster
        assert "Traceback" not in cluster.output


@pytest.fixture(scope="package")
def whole(tmp_path_factory):
    yield from served(tmp_path_factory.mktemp("whole"))


@pytest.fixture(scope="package")
def sharded(tmp_path_factory):
    yield from served(tmp_path_factory.mktemp("sharded"), "--graph-shards", "2")


@pytest.fixture(params=["whole", "sharded"])
def cluster(request):
    return request.getfixturevalue(request.param)
