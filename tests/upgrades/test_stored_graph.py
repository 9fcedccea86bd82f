import shutil
import tarfile
from pathlib import Path

import pytest

from tests.cluster import Cluster
from tests.oracle import Oracle, assert_same
from tests.upgrades.stored_graph import GRAPH, USERS, records, send


@pytest.mark.parametrize("keeps_its_cache", [True, False])
def test_a_data_folder_of_the_first_release_opens_whole_and_goes_on(tmp_path, keeps_its_cache):
    with tarfile.open(Path(__file__).with_name("format-1.tar.xz")) as tar:
        tar.extractall(tmp_path, filter="data")
    caches = [path for path in (tmp_path / "data").iterdir() if path.is_dir()]
    assert caches
    for cache in () if keeps_its_cache else caches:
        shutil.rmtree(cache)
    oracle = Oracle(GRAPH)
    for round in range(7):
        oracle.add_all(records(round))

    def check():
        cluster.client.barrier()
        assert_same(cluster.client.sample("q", USERS).to_dict(), oracle.answer("q", USERS))

    with Cluster(tmp_path, GRAPH, "--checkpoint-seconds", 0.2) as cluster:
        check()
        for round in range(7, 20):
            send(cluster, round)
            oracle.add_all(records(round))
            check()
        assert "WARNING serving" not in cluster.output and "ERROR" not in cluster.output
        if keeps_its_cache:
            cluster.stop()
            cluster.start()
            send(cluster, 20)
            oracle.add_all(records(20))
            check()
