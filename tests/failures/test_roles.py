"""The three role commands, started by hand: their logs, metrics, overload and SIGTERM."""

import json
import select
import socket
from contextlib import ExitStack, closing
from http.client import HTTPResponse
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

import helios
from helios import limits
from tests.cluster import START_S, Cluster, RoleProcess, eventually
from tests.failures.scene import http
from tests.failures.stream import GRAPH

pytestmark = pytest.mark.soak_on("kafka")  # tests/docker starts the roles there


class Roles:
    def __init__(self, cluster, exits):
        self._cluster, self._exits = cluster, exits
        # The coordinator comes last: the others wait for it to create the graph.
        self.serving, self.sampling = self.start("serving-worker"), self.start("sampling-worker")
        self.coordinator = self.start("coordinator")
        self.client = exits.enter_context(helios.Client(self.serving.url))
        eventually(lambda: self.client.status()["ready"])

    def start(self, name, *flags, id=None):
        id = id or name
        arguments = [f"helios-{name}", *self._cluster.storage_flags, "--port", 0, "--id", id, *flags]
        return self._exits.enter_context(closing(RoleProcess(arguments, self._cluster.folder / f"{id}.log")))


@pytest.fixture(scope="module")
def roles(broker, tmp_path_factory):
    with ExitStack() as exits:
        yield Roles(
            Cluster(tmp_path_factory.mktemp("roles"), GRAPH, kafka=broker and broker.bootstrap), exits
        )


def metrics(role):
    families = text_string_to_metric_families(http("GET", f"{role.url}/metrics").data.decode())
    return {sample.name: sample.value for family in families for sample in family.samples}


def test_each_role_has_probes_and_metrics(roles):
    roles.client.add_edges("Message", [1, 1, 2], [2, 3, 3], time=5)
    roles.client.barrier()
    roles.client.sample("contacts", [1])
    for role in (roles.coordinator, roles.sampling, roles.serving):
        assert [http("GET", role.url + path).status for path in ("/healthz", "/readyz")] == [200, 200]
    eventually(lambda: metrics(roles.coordinator)["helios_updates_total"] == 3)
    eventually(lambda: metrics(roles.coordinator)["helios_sampling_lag_offsets"] == 0)
    sampling, serving = metrics(roles.sampling), metrics(roles.serving)
    assert sampling["helios_partitions"] == 4
    assert sampling["helios_commit_seconds_count"] > 0
    assert sampling["helios_published_bytes_total"] > 0
    assert serving["helios_accepted_total"] == 3
    assert serving["helios_request_seconds_count"] == serving["helios_cache_hits_total"] == 1
    assert serving["helios_freshness_seconds_count"] > 0
    assert serving["helios_cache_rows"] == roles.client.status()["cache"]["rows"] > 0


def test_a_second_coordinator_is_refused_before_it_changes_anything(roles):
    second = roles.start("coordinator", "--shards", 3, id="second")
    assert second.process.wait(START_S) == 1
    assert f"its coordinator is process {roles.coordinator.pid}" in second.output
    roles.client.barrier()
    assert roles.client.status()["queries"] == {"contacts": "ready", "everything": "ready"}


def test_too_many_updates_in_flight_give_429_until_there_is_room(roles):
    address, size = urlsplit(roles.serving.url), limits.MAX_BODY_BYTES
    head = f"POST /v1/updates HTTP/1.1\r\nHost: {address.netloc}\r\nContent-Length: {size}\r\n\r\n"
    with ExitStack() as exits:
        uploads = [
            exits.enter_context(socket.create_connection((address.hostname, address.port))) for _ in "abc"
        ]
        for upload in uploads:  # three large uploads, none of them finished
            upload.sendall(head.encode() + b"\n" * (size * 3 // 4))
        reply = HTTPResponse(eventually(lambda: select.select(uploads, [], [], 0)[0])[0])
        with closing(reply):
            reply.begin()
            assert (reply.status, reply.headers["Retry-After"]) == (429, "1")
        assert http("GET", f"{roles.serving.url}/v1/queries/contacts/sample?seed=1").status == 200
    assert roles.client.add_edges("Message", [7], [8], time=6) == 1


def test_with_no_sampler_writes_show_as_lag_and_a_barrier_gives_503(roles):
    assert roles.sampling.stop() == 0
    roles.client.add_edges("Message", [40], [41], time=7)
    reply = http("POST", f"{roles.serving.url}/v1/barrier?timeout_s=0.5")
    assert (reply.status, reply.headers["Retry-After"]) == (503, "1")
    eventually(lambda: metrics(roles.coordinator)["helios_sampling_lag_offsets"] > 0)
    eventually(
        lambda: "no sampling worker is running partitions [0, 1, 2, 3]" in roles.client.status()["problems"]
    )
    roles.sampling = roles.start("sampling-worker")
    roles.client.barrier()
    assert roles.client.sample("everything", [40]).vertices["Student"].id.tolist() == [40, 41]


def test_on_sigterm_each_role_says_that_it_leaves_and_has_logged_only_json(roles):
    def listed():
        return {worker["id"] for worker in roles.client.status()["workers"]}

    assert roles.sampling.stop() == 0
    eventually(lambda: listed() == {"coordinator", "serving-worker"})  # a dead worker stays listed
    assert roles.coordinator.stop() == 0
    eventually(lambda: listed() == {"serving-worker"})
    assert roles.client.sample("contacts", [1]).pending == 0
    assert roles.serving.stop() == 0
    for role in (roles.coordinator, roles.sampling, roles.serving):
        lines = [json.loads(line) for line in role.output.splitlines()]
        assert {key for line in lines for key in line} == {"time", "level", "worker", "logger", "message"}
        assert "error" not in {line["level"] for line in lines}
