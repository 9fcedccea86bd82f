"""What keeps web pages and the network out of a server that has no tokens."""

import re
import subprocess

import pytest

from tests.cluster import clean_environment, command, eventually
from tests.web.shop import GRAPH, call, click, neighbors, ok, refusal, sample

ROLES = ["helios-coordinator", "helios-sampling-worker", "helios-serving-worker"]


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "http://["},
        {"Host": "rebound.example"},
        {"Host": "rebound.example", "Origin": "http://rebound.example"},
        {"Host": "127.0.0.1.rebound.example"},
        {"Host": "localhost.rebound.example"},
    ],
    ids=str,
)
def test_a_foreign_page_can_neither_write_nor_read(shop, headers):
    """Only the headers name other sites. Every request goes to the test's own cluster."""
    for url in [shop.url, *(worker["url"] for worker in shop.workers())]:
        response = call(
            url, "POST", "/v1/updates", [click("paged", 1)], headers | {"Content-Type": "text/plain"}
        )
        assert re.search("Host|Origin", refusal(response, 403))
        refusal(call(url, "GET", "/v1/queries/newest/sample?seed=a", None, headers), 403)
        assert "access-control-allow-origin" not in call(url, "OPTIONS", "/v1/updates", None, headers).headers
    shop.client.barrier()
    assert neighbors(sample(shop, "newest", ["paged"])) == []


@pytest.mark.parametrize("name", ["127.0.0.1", "localhost", "[::1]"])
def test_the_servers_own_page_can_write(shop, name):
    headers = {"Host": f"{name}:{shop.port}", "Origin": f"http://{name}:{shop.port}"}
    assert ok(call(shop.url, "POST", "/v1/updates", [click("console", 1)], headers)) == {"accepted": 1}


@pytest.mark.parametrize("start", [[*command(), "serve"], *map(command, ROLES)], ids=["serve", *ROLES])
def test_listening_beyond_loopback_is_refused(tmp_path, start):
    (tmp_path / "shop.toml").write_text(GRAPH)
    arguments = [*start, "shop.toml", "--host", "0.0.0.0", "--port", "0"]
    result = subprocess.run(
        arguments, cwd=tmp_path, env=clean_environment(), capture_output=True, text=True, timeout=60
    )
    assert result.returncode == 1 and re.fullmatch(
        r"error: .*HELIOS_ADMIN_TOKEN.*--insecure\n", result.stderr
    )
    assert not (tmp_path / "helios-data").exists()


def test_insecure_takes_any_host_and_still_no_foreign_origin(tmp_path):
    (tmp_path / "shop.toml").write_text(GRAPH)
    output = tmp_path / "output"
    arguments = [*command(ROLES[0]), "shop.toml", "--host", "0.0.0.0", "--port", "0", "--insecure"]
    with (
        output.open("w") as log,
        subprocess.Popen(arguments, cwd=tmp_path, env=clean_environment(), stderr=log) as process,
    ):
        try:
            port = eventually(lambda: re.search(r"listening on http://.*?:(\d+)", output.read_text()))[1]
            url, named = f"http://127.0.0.1:{port}", {"Host": "graph.example"}
            assert ok(call(url, "GET", "/v1/status", None, named))["graph"] == "shop"
            refusal(call(url, "GET", "/v1/status", None, named | {"Origin": "http://other.example"}), 403)
        finally:
            process.terminate()
