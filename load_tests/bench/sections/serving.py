"""Answers a second and their latency with no writes, beside the bare ASGI floor and Redis."""

import numpy as np

from load_tests.bench.graphs import HEADLINE
from load_tests.bench.peers.answers import check_same
from load_tests.bench.peers.bare_asgi import bare_asgi
from load_tests.bench.results import Results
from load_tests.bench.service import Service
from load_tests.bench.stage import Stage

_HUBS = 20


def measure(stage: Stage, results: Results) -> None:
    service, redis, seconds = stage.sqlite.fill(), stage.redis.fill(), stage.seconds
    check_same(service, redis)
    hubs, others = _hubs_and_others(service)
    stage.settle(service)
    with bare_asgi(service.mean_body_bytes()) as floor_peak:
        for _ in range(stage.repeats):
            results.add("floor", floor_peak(seconds))
            results.add("helios", service.peak(seconds))
            results.add("redis", redis.peak(seconds))
    rate = results.median("redis.per_s") / 2
    results.add("arrivals_per_s", rate)
    for _ in range(stage.repeats):
        results.add("helios_at_rate", service.at_rate(rate, seconds))
        results.add("redis_at_rate", redis.at_rate(rate, seconds))
        results.add("hubs", service.at_rate(rate, seconds / 2, hubs))
        results.add("others", service.at_rate(rate, seconds / 2, others))
        results.add("json", service.peak(seconds, accept="application/json"))
        results.add("batch.seeds_per_s", 100 * service.peak(seconds, batch=100, connections=8).per_s)


def _hubs_and_others(service: Service) -> tuple[list[int], list[int]]:
    """As many of each, so that the CPU's caches favour neither. The others have the least degree that is full."""
    [degrees] = service.graph.degrees().values()
    order = np.argsort(degrees, kind="stable")
    return order[-_HUBS:].tolist(), order[degrees[order] >= HEADLINE.fanouts[0]][:_HUBS].tolist()
