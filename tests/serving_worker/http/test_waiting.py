"""Barriers that cannot end, because no sampling worker runs, and the callers that give up on them."""

import re
import resource
import selectors
import socket
import subprocess
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest

from helios.keys import shard_of
from tests.cluster import Cluster, clean_environment, command, eventually
from tests.web.shop import call, ok, refusal

GRAPH = """
[graph]
name = "waiting"
partitions = 1

[vertices.User]

[edges.Follows]
from = "User"
to = "User"

[queries]
q = "g.V('User').outV('Follows').sample(5)"
"""
SLOTS = 1_024
FOREIGN = next(seed for seed in range(99) if shard_of(seed, 2) == 1)
RECORD = b'{"edge": "Follows", "src": 500, "dst": 501, "time": 1}'


class Role:
    def __init__(self, stack, cluster, name, *flags):
        self.log = cluster.folder / f"{name}{len(flags) and flags[-1]}.log"
        arguments = [*command(f"helios-{name}"), *cluster.storage_flags, "--port", "0", *flags]
        with self.log.open("w") as log:
            self.process = subprocess.Popen(arguments, stdout=log, stderr=log, env=clean_environment())
        stack.callback(self.process.wait)
        stack.callback(self.process.kill)

    @property
    def url(self):
        return eventually(lambda: re.search(r"listening on (http://[0-9.:]+)", self.log.read_text()))[1]


@pytest.fixture(scope="module")
def roles(tmp_path_factory):
    """A coordinator, and the serving workers of two shards."""
    with Cluster(tmp_path_factory.mktemp("waiting"), GRAPH, "--shards", "2") as cluster:
        cluster.client.add_edges("Follows", [FOREIGN], [7])
        cluster.client.barrier()
    with ExitStack() as stack:
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (1_024, hard))  # the roles inherit the usual soft limit
        stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))
        roles = [Role(stack, cluster, "coordinator")]
        for shard in "01":  # under the names of their caches, since nobody could send the rows again
            roles.append(
                Role(stack, cluster, "serving-worker", "--id", f"serving-{shard}-0", "--shard", shard)
            )
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 4 * SLOTS), hard))
        eventually(lambda: call(roles[1].url, "GET", "/readyz").status == 200)
        ok(call(roles[1].url, "POST", "/v1/updates", RECORD))
        eventually(lambda: has_a_slot(roles[1].url))
        yield roles


def ask(stack, url, line, body=b""):
    connection = stack.enter_context(socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=60))
    connection.sendall(
        b"%b HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n%b" % (line, len(body), body)
    )
    return connection


def crowd(callers, url, line, body):
    """Adds callers until one of them is answered, which can only be a refusal."""
    selector = callers.enter_context(selectors.DefaultSelector())
    for _ in range(3 * SLOTS // 16):
        for _ in range(16):
            selector.register(ask(callers, url, line, body), selectors.EVENT_READ)
        call(url, "GET", "/healthz")  # keeps to the worker's pace
        if selector.select(0.01):
            return
    assert selector.select(60), "no caller was refused"


def has_a_slot(url):
    return b"not done after" in call(url, "POST", "/v1/barrier?timeout_s=0.05").data


@pytest.mark.parametrize("line", [b"POST /v1/barrier", b"POST /v1/updates?wait=true"])
def test_waiting_callers_leave_reads_their_slots_and_free_their_own_by_hanging_up(roles, line):
    url = roles[1].url
    with ExitStack() as callers:
        crowd(callers, url, line, RECORD)
        assert len(ok(call(url, "GET", f"/v1/queries/q/sample?seed={FOREIGN}"))["hops"][0]["center"]) == 1
    eventually(lambda: has_a_slot(url))


def test_changes_whose_callers_hang_up_are_made_and_free_the_coordinators_queue(roles):
    coordinator, url = roles[0].url, roles[1].url
    query = b"""{"query": "g.V('User').outV('Follows').sample(3)"}"""
    with ExitStack() as callers:
        crowd(callers, url, b"PUT /v1/queries/crowded", query)
    # The changes are still being passed on, and may fill the queue again after its first free slot.
    eventually(lambda: all(map(has_a_slot, [coordinator, url] * 10)))
    assert ok(call(url, "GET", "/v1/queries/crowded"))["state"] == "building"
    assert "not done after" in refusal(call(url, "POST", "/v1/barrier?timeout_s=0.05"), 503)


def test_a_stop_answers_those_who_wait_and_logs_no_traceback(roles):
    """The last test of this file, since it ends the processes."""
    with ExitStack() as callers:
        connections = [ask(callers, role.url, b"POST /v1/barrier") for role in roles]
        for role in roles:  # by the time that a later request has been answered, the first has begun
            eventually(lambda role=role: has_a_slot(role.url))
        for role in roles:
            role.process.terminate()
        assert [connection.recv(12) for connection in connections] == [b"HTTP/1.1 503"] * len(roles)
    for role in roles:
        assert role.process.wait(60) == 0 and "Traceback" not in role.log.read_text()
