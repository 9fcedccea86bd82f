"""Requests that schemathesis draws from the OpenAPI document, valid and not, never get a 5xx."""

import re
import subprocess

import pytest

from tests.cluster import Cluster, command
from tests.web.shop import GRAPH, call, ok

# Real names, so that requests get past the 404. Any number of shards is valid, and would start as many workers.
CONFIG = """
[[operations]]
include-path = "/v1/queries/{name}/sample"
parameters = { "path.name" = "newest" }

[[operations]]
include-path = "/v1/queries/{name}/walks"
parameters = { "path.name" = "trail" }

[[operations]]
include-method = ["PUT", "DELETE"]
parameters = { "path.name" = "drawn" }

[[operations]]
include-path = "/v1/shards"
enabled = false

[parameters]
timeout_s = 60
"""


@pytest.fixture
def shop(tmp_path):
    """Not the shared one, since these requests may change queries."""
    graph = GRAPH + """trail = "g.V('User').outV('Pays').walks(2, time='forward')"\n"""
    with Cluster(tmp_path / "cluster", graph, "--shards", "2") as cluster:
        yield cluster


def test_schemathesis_finds_no_server_error(shop, tmp_path):
    (tmp_path / "schemathesis.toml").write_text(CONFIG)
    options = ["--checks=not_a_server_error", "--phases=coverage,fuzzing", "--max-examples=30", "--seed=1"]
    arguments = [*command("schemathesis"), "run", f"{shop.url}/openapi.json", *options, "--no-color"]
    result = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=400)
    print(result.stdout)
    assert result.returncode == 0, result.stderr
    operations = sum(map(len, ok(call(shop.url, "GET", "/openapi.json"))["paths"].values()))
    assert f"Tested: {operations - 1}" in result.stdout
    answered = re.search(rb"^helios_request_seconds_count (.*)", call(shop.url, "GET", "/metrics").data, re.M)
    assert float(answered[1]) > 10 and "Traceback" not in shop.output
    assert int(re.search(r"(\d+) generated", result.stdout)[1]) > 300
