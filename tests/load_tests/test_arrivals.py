"""Every bound on a time here is a lower one, which a slow machine cannot break."""

import time

import numpy as np
import pytest

from load_tests.bench import arrivals
from load_tests.bench.arrivals import Latencies
from tests.load_tests.conftest import BODY, HEAD


@pytest.fixture(autouse=True)
def one_connection(monkeypatch):
    """So that a request which is due has to wait for the one before."""
    monkeypatch.setattr(arrivals, "CONNECTIONS", 1)


def test_percentiles_are_in_milliseconds_and_one_outlier_moves_neither():
    seconds = np.random.default_rng(0).permutation([*np.arange(1000) / 1000, 3600])
    assert Latencies.of(seconds) == pytest.approx((500, 990))


@pytest.mark.parametrize(("seeds", "drawn"), [(3, {0, 1, 2}), ([7, 90], {7, 90})])
def test_as_many_requests_go_as_the_rate_says_and_none_before_it_is_due(server, seeds, drawn):
    began_s = time.perf_counter()
    arrivals.at_rate(arrivals.http(server.url), seeds, rate=200, seconds=0.5)
    assert len(server.seeds) == 100 and set(server.seeds) == drawn
    assert (np.sort(server.arrivals_s) >= began_s + np.arange(100) / 200).all()


def test_a_stall_counts_for_the_requests_that_it_kept_from_being_sent(server):
    def stall_once(number):
        time.sleep(0.5 * (number == 0))
        return [HEAD + BODY]

    server.reply = stall_once
    assert arrivals.at_rate(arrivals.http(server.url), 5, rate=1000, seconds=0.1).p50_ms >= 400


def test_a_request_is_timed_to_the_last_byte_of_its_reply(server):
    def last_byte_late(_):
        yield HEAD + BODY[:-1]
        time.sleep(0.2)
        yield BODY[-1:]

    server.reply = last_byte_late
    assert arrivals.at_rate(arrivals.http(server.url), 5, rate=100, seconds=0.01).p50_ms >= 200


def test_a_refusal_fails_the_run_and_is_not_timed_as_an_answer(server):
    server.reply = lambda _: [HEAD.replace(b"200 OK", b"429 Too Many Requests") + BODY]
    with pytest.raises(RuntimeError, match=r"a request failed: .*429"):
        arrivals.at_rate(arrivals.http(server.url), 5, rate=50, seconds=0.2)
