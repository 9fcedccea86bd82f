import re
import shutil

import pytest

from tests.upgrades.releases import RELEASES, Release
from tests.upgrades.stored_graph import NEVER, OFTEN, StoredGraph


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    return Release(request.param, request.config.cache.mkdir(f"release-{request.param}"))


@pytest.fixture(params=["sqlite", "kafka"])
def graph(request, tmp_path, release):
    return StoredGraph(tmp_path, request.getfixturevalue("kafka") if request.param == "kafka" else None)


def complaints(cluster):
    """A checkpoint or a cache that cannot be read is built again, which gives the right answers too."""
    return re.findall(r".*(?:WARNING serving|ERROR|Traceback).*", cluster.output)


def test_what_a_release_stored_gives_the_same_answers_and_goes_on(release, graph):
    recorded, cluster = graph.write_with(release), graph.cluster
    checkpoints = graph.ends("checkpoints")
    _, second_cache = (path.parent for path in sorted(cluster.data_dir.glob("caches/*/CURRENT")))

    cluster.flags = NEVER
    with cluster:
        cluster.client.barrier()
        assert graph.checked_answers() == recorded
        assert not complaints(cluster)
    assert graph.ends("checkpoints") == checkpoints

    # One shard is sent again from the release's checkpoints. The other takes the new writes on its old rows.
    shutil.rmtree(second_cache)
    cluster.flags = OFTEN
    with cluster:
        cluster.client.barrier()
        assert graph.checked_answers() == recorded
        for round in range(8, 20, 2):  # long enough for the release's edges and vertices to expire
            graph.send(round, round + 1)
            graph.checked_answers()
        graph.wait_until_trimmed("checkpoints", 19)
        assert not complaints(cluster)

    cluster.flags = NEVER
    with cluster:  # from today's checkpoints of the release's rows
        graph.send(20)
        graph.checked_answers()
        assert not complaints(cluster)
