import re
import shutil

import pytest

from tests.cluster import Cluster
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


SAMPLED = """
[graph]
name = "mixed"
[vertices.U]
[edges]
E = { from = "U", to = "U" }
[queries]
hop = "g.V('U').outV('E').sample(3)"
"""
WRITE_AND_SAMPLE = """
client = helios.Client(sys.argv[1])
client.add_edges("E", [1], [2], time=5)
client.barrier()
print(client.sample("hop", [1]).vertices["U"].id.tolist())
"""


def test_beside_walks_a_release_is_still_a_client_and_refuses_to_be_the_server(release, tmp_path):
    with Cluster(tmp_path, SAMPLED) as cluster:
        cluster.client.install_query("trail", "g.V('U').outV('E').walks(1)")
        done = release.python(WRITE_AND_SAMPLE, cluster.url)
        assert done.stdout == "[1, 2]\n", done.stderr
        assert cluster.client.walks("trail", [1]).id.tolist() == [1, 2]
    done = release.python(
        "from helios.cli.main import main; main()", "serve", *cluster.storage_flags, "--port", 0
    )
    assert done.returncode == 1
    assert re.search(r"the catalog has format version 3, .* upgrade Helios", done.stderr), done.stderr
