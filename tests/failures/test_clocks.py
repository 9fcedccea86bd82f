"""A wrong clock takes nothing away unnoticed."""

import os
import time

import pytest

from tests.cluster import Cluster, eventually
from tests.failures.scene import http

GRAPH = """
[graph]
name = "clocks"
partitions = 2
clock = "wall"
[vertices]
U = { features = { age = "float32" } }
[edges]
E = { from = "U", to = "U", ttl = "30d", kind = "state" }
[queries]
q = "g.V('U').outV('E').sample(5)"
"""
# The machine's clock is not a test's to set, so each process's view of it is shifted while a file exists.
SHIFTED_CLOCK = """
import os, time
real_ns = time.time_ns
time.time_ns = lambda: real_ns() + os.path.exists({flag!r}) * {days} * 86_400 * 10**9
time.time = lambda: time.time_ns() / 1e9
"""


def neighbors(client):
    client.barrier()
    return sorted(client.sample("q", [1]).vertices["U"].id[1:].tolist())


@pytest.mark.parametrize("days", [365, -365])
def test_a_jump_of_the_wall_clock_is_held_and_reported(tmp_path, days):
    flag = tmp_path / "jumped"
    (tmp_path / "sitecustomize.py").write_text(SHIFTED_CLOCK.format(flag=str(flag), days=days))
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    with Cluster(tmp_path / "graph", GRAPH, env={"PYTHONPATH": path}) as cluster:
        client = cluster.client
        client.add_edges("E", [1, 1], [2, 3])
        flag.touch()
        assert http("POST", f"{cluster.url}/v1/updates", json={"edge": "E", "src": 1, "dst": 4}).status == 200
        assert neighbors(client) == [2, 3, 4]
        said = f"coordinator: the wall clock jumped 31,536,000 s {'ahead' if days > 0 else 'back'}"
        eventually(lambda: any(problem.startswith(said) for problem in client.status()["problems"]))
        flag.unlink()
        client.delete_edges("E", [1], [4])  # which loses to an edge that was stamped a year ahead
        client.add_edges("E", [1], [5])
        assert neighbors(client) == [2, 3, 5]
        eventually(lambda: client.status()["ready"])


def test_updates_that_arrive_expired_are_counted_and_named_until_one_shows(tmp_path):
    with Cluster(tmp_path, GRAPH.replace('"wall"', '"event"')) as cluster:
        replayed_s = 1_600_000_000
        cluster.client.add_edges("E", [1, 1], [2, 3], time=replayed_s)
        assert neighbors(cluster.client) == [2, 3] and not cluster.client.status()["problems"]
        cluster.client.set_vertices("U", [9], features={"age": [3]})  # no time, so the clock goes to now
        assert neighbors(cluster.client) == []
        cluster.client.add_edges("E", [1, 1, 1], [4, 5, 6], time=replayed_s + 60)
        assert neighbors(cluster.client) == []
        cluster.stop()
        status = cluster.start().client.status()
        assert status["updates"] == {"sampled": 6, "rejected": 0, "expired": 3}
        [problem] = status["problems"]
        assert problem.startswith(
            "all recent updates of E edges had already expired by the graph's event clock"
        )
        assert (
            "helios_expired_total 3"
            in http("GET", f"{cluster.workers('coordinator')[0]['url']}/metrics").data.decode()
        )
        cluster.client.add_edges("E", [1], [7])
        assert neighbors(cluster.client) == [7] and not cluster.client.status()["problems"]


def test_a_window_that_old_edges_never_reach_is_named_until_one_shows(tmp_path):
    with Cluster(tmp_path, GRAPH.replace('ttl = "30d", ', "")) as cluster:
        client = cluster.client

        def problems():
            client.barrier()
            return client.status()["problems"]

        client.add_edges("E", [1, 2, 3], [2, 3, 4], time=time.time() - 8 * 86_400)
        client.install_query("month", "g.V('U').outV('E').last('30d').sample(5)")
        client.install_query("week", "g.V('U').inV('E').last('7d').sample(5)")
        [problem] = problems()
        assert problem.startswith("all recent updates of E edges were already outside last('7d')")
        assert "'week'" in problem and 'clock = "event"' in problem and client.status()["ready"]
        client.add_edges("E", [1], [7], time=time.time() - 7 * 86_400 + 3_600)
        client.add_edges("E", [1, 2, 3], [5, 5, 5], time=0)  # stragglers are no fault
        assert not problems()
