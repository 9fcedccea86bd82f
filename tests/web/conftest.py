import subprocess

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
        assert "Traceback" not in cluster.output and "ended with code" not in cluster.output


@pytest.fixture(scope="package")
def certificate(tmp_path_factory):
    path = tmp_path_factory.mktemp("tls") / "cert.pem"
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2"]
    names = ["-subj", "/CN=localhost", "-addext", "subjectAltName=IP:127.0.0.1"]
    files = ["-keyout", path.with_name("key.pem"), "-out", path]
    subprocess.run(request + names + files, check=True, capture_output=True)
    return path
