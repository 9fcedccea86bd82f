"""The real wrk, with the benchmarks' script, against a server that counts for itself."""

import json
import os
import shutil
import time

import pytest

from load_tests.bench import wrk
from load_tests.bench.machine import cpu_s
from tests.load_tests.conftest import BODY, HEAD


@pytest.fixture(autouse=True)
def needs_wrk():
    if not shutil.which("wrk"):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("wrk is not installed")


def peak(server, seconds=1, **options):
    return wrk.peak(server.url, os.getpid(), seconds, connections=1, **options)


def test_the_figures_are_what_the_server_saw_in_their_units(server):
    def after_a_pause(_):
        time.sleep(0.005)
        return [HEAD + BODY]

    server.reply, began_s, cpu_before_s = after_a_pause, time.perf_counter(), cpu_s(os.getpid())
    found = peak(server, 2, seeds=1)
    taken_s, used_s = time.perf_counter() - began_s, cpu_s(os.getpid()) - cpu_before_s
    asked = len(server.requests)  # of which the last may have had no reply
    assert (asked - 1) / taken_s <= found.per_s <= asked / 2
    assert 5 <= found.p99_ms <= 1000 * taken_s
    assert found.reply_bytes == len(HEAD + BODY)
    assert 1 < found.cpu_us <= 1e6 * used_s / (asked - 1)


def test_seeds_are_drawn_from_0_to_below_a_count(server):
    peak(server, seeds=3)
    assert set(server.seeds) == {0, 1, 2}
    assert all(b"Accept: application/msgpack\r\n" in head for head, _ in server.requests)


def test_a_batch_is_posted_with_seeds_from_a_list_in_the_encoding_asked_for(server):
    peak(server, seeds=[7, 90], batch=50, accept="application/json")
    batches = [json.loads(body)["seeds"] for _, body in server.requests]
    assert set(map(len, batches)) == {50} and set().union(*batches) == {7, 90}
    assert all(b"Accept: application/json\r\n" in head for head, _ in server.requests)


def test_one_refusal_fails_the_run(server):
    server.reply = lambda number: [(HEAD if number else HEAD.replace(b"200 OK", b"503 Unavailable")) + BODY]
    with pytest.raises(RuntimeError, match=r"^1 requests to .* failed"):
        peak(server, seeds=3)
