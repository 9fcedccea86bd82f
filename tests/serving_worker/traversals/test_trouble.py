"""Requests while graph workers are busy, frozen or gone."""

import asyncio
import json
import math
import os
import re
import signal
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from select import select

import pytest

import helios
from tests.client.test_clients import Awaiting
from tests.cluster import clean_environment, command, eventually
from tests.serving_worker.traversals.graph import ITEMS, USERS, exactly
from tests.web.shop import call, refusal


def metric(url, name):
    return float(re.search(rb"\nhelios_%b (.*)" % name.encode(), call(url, "GET", "/metrics").data)[1])


@contextmanager
def frozen(cluster, workers):
    for worker in workers:
        os.kill(worker["pid"], signal.SIGSTOP)
    try:
        yield
    finally:
        for worker in workers:
            with suppress(ProcessLookupError):  # `helios serve` replaces a worker that stays silent
                os.kill(worker["pid"], signal.SIGCONT)
        eventually(lambda: all(each["ready"] for each in cluster.workers("graph")))


def posted(cluster, path, seeds):
    """A connection on which a request has been sent."""
    connection, body = (
        socket.create_connection(("127.0.0.1", cluster.port), timeout=120),
        json.dumps({"seeds": seeds}),
    )
    connection.sendall(
        f"POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode()
    )
    return connection


def test_long_pushes_fill_their_own_queue_and_hold_up_nothing_else(sharded):
    urls = [worker["url"] for worker in sharded.workers("graph")]

    def total(name):
        return sum(metric(url, name) for url in urls)

    with ExitStack() as stack:
        pushes = [
            stack.enter_context(posted(sharded, "/v1/queries/deep/sample", ITEMS * 4)) for _ in range(26)
        ]
        refused = eventually(lambda: select(pushes, [], [], 0)[0])[0].recv(1000)
        assert refused.startswith(b"HTTP/1.1 429") and b"retry-after" in refused
        for ask, query, seeds in (
            ("sample", "newest", USERS),
            ("walks", "roam", USERS),
            ("sample", "near", [1]),
        ):
            found = getattr(sharded.client, ask)(query, seeds)
            assert exactly(found) == exactly(getattr(sharded.offline, ask)(query, seeds))
        assert total("requests_running") >= 2 and total("requests_waiting") > 8 and total("overloaded_total")
        answered = total("ppr_seconds_count")
    eventually(lambda: total("requests_running") + total("requests_waiting") == 0)
    assert total("ppr_seconds_count") <= answered + 8, "requests went on after their clients had hung up"


@contextmanager
def either_client(kind, url, **options):
    with asyncio.Runner() as runner:
        blocking = kind == "blocking"
        client = (helios.Client if blocking else helios.AsyncClient)(url, **options)
        with closing(client if blocking else Awaiting(client, runner)) as client:
            yield client


@pytest.mark.parametrize("kind", ["blocking", "async"])
def test_a_push_that_outlasts_every_patience_is_asked_for_once(whole, kind):
    [worker] = whole.workers("graph")
    before, asked, took_s, count = metric(worker["url"], "ppr_seconds_count"), 0, 0.0, 10
    expected = whole.offline.sample("deep", [1]).vertices["Item"].score[0]
    with either_client(kind, whole.url, timeout_s=2) as client:
        while took_s < 3:  # longer than the client's timeout, and than a reader waits for a silent worker
            started_s = time.monotonic()
            assert (client.sample("deep", [1] * count).vertices["Item"].score[:count] == expected).all()
            asked, took_s = asked + 1, time.monotonic() - started_s
            count = math.ceil(count * 4 / took_s)
    assert metric(worker["url"], "ppr_seconds_count") == before + asked


def test_a_frozen_graph_worker_holds_up_no_sample_and_its_requests_are_refused(sharded):
    stuck = next(worker for worker in sharded.workers("graph") if worker["shard"] == 1)
    with frozen(sharded, [stuck]), ThreadPoolExecutor(1) as pool:
        walks = pool.submit(call, sharded.url, "POST", "/v1/queries/trail/walks", {"seeds": ITEMS})
        assert exactly(sharded.client.sample("newest", USERS)) == exactly(
            sharded.offline.sample("newest", USERS)
        )
        assert not walks.done()
        assert f"the graph worker at {stuck['url']} does not answer" in refusal(walks.result(), 503)


def test_a_replica_takes_over_requests_and_questions(sharded):
    arguments = [*sharded.storage_flags, "--shard", "1", "--graph-shards", "2", "--id", "spare"]
    with subprocess.Popen([*command("helios-graph-worker"), *arguments], env=clean_environment()) as spare:
        try:
            eventually(
                lambda: any(each["id"] == "spare" and each["ready"] for each in sharded.workers("graph"))
            )
            with frozen(sharded, [{"pid": spare.pid}]), ThreadPoolExecutor(20) as pool:
                path = "/v1/queries/trail/walks"
                replies = pool.map(lambda n: call(sharded.url, "POST", path, {"seeds": ITEMS[n:]}), range(20))
                for n, reply in enumerate(replies):
                    assert reply.json() == sharded.offline.walks("trail", ITEMS[n:]).to_dict()
        finally:
            spare.terminate()


@pytest.mark.parametrize("kind", ["blocking", "async"])
def test_a_client_steps_around_a_frozen_serving_worker(whole, kind):
    arguments = [*whole.storage_flags, "--port", "0", "--readers", "1", "--id", "spare"]
    expected = exactly(whole.offline.walks("trail", [1]))
    with subprocess.Popen([*command("helios-serving-worker"), *arguments], env=clean_environment()) as spare:

        def signal_all(number):
            readers = Path(f"/proc/{spare.pid}/task/{spare.pid}/children").read_text().split()
            for pid in (spare.pid, *map(int, readers)):
                os.kill(pid, number)

        # It wakes in the end, so that a client which waits for it fails the test rather than hang it.
        alarm = threading.Timer(40, signal_all, [signal.SIGCONT])
        try:
            eventually(lambda: any(w["id"] == "spare" and w["ready"] for w in whole.workers("serving")))
            with either_client(kind, whole.url) as client:
                connection = getattr(client, "_client", client)._connection
                eventually(lambda: client.walks("trail", [1]) and len(connection._has_answered) > 2)
                signal_all(signal.SIGSTOP)
                alarm.start()
                for _ in range(30):
                    assert exactly(client.walks("trail", [1])) == expected
            assert alarm.is_alive()
        finally:
            alarm.cancel()
            signal_all(signal.SIGCONT)
            spare.terminate()
