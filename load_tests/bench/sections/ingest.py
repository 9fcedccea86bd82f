"""Edges a second on both logs and in one sampler alone, beside Redis, and the memory that they take."""

import time
from itertools import pairwise

import numpy as np
import psutil

from load_tests.bench import lone_sampler
from load_tests.bench.graphs import HEADLINE
from load_tests.bench.machine import Missing, own_process
from load_tests.bench.peers.answers import check_same
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage

_HEARTBEAT_WAIT_S = 1.5


def measure(stage: Stage, results: Results) -> None:
    """The graph is loaded once, a part in each round, and stays for the later sections."""
    graph, redis, services = stage.graph, stage.redis, {"sqlite": stage.sqlite}
    try:
        services["kafka"] = stage.kafka
    except Missing as reason:
        results.problems.append(str(reason))
    stage.settle(*services.values())
    with own_process() as process:
        for start, stop in pairwise(np.linspace(0, graph.edge_count, stage.repeats + 1, dtype=int).tolist()):
            parts = list(graph.edges(start, stop))
            results.add("redis.per_s", redis.add(parts))
            with stage.scratch() as folder:
                results.add("sampler.per_s", process.submit(lone_sampler.edges_per_s, folder, graph).result())
            for name, service in services.items():
                results.add(f"{name}.per_s", service.add(parts))
                stage.settle(service)
    for name, service in services.items():
        check_same(service, redis)
        results.add(f"{name}.whole_per_s", service.load_rate)
        results.add(f"{name}.cpu_us", service.cpu_us_per_edge)
    _memory(stage, results)


def _memory(stage: Stage, results: Results) -> None:
    time.sleep(_HEARTBEAT_WAIT_S)
    graph, sampler, server = stage.graph, stage.sqlite.worker("sampling"), stage.sqlite.worker("serving")
    sampled = sum(np.minimum(degrees, max(HEADLINE.fanouts)).sum() for degrees in graph.degrees().values())
    feature_bytes = 4 * graph.floats * sum(graph.vertices.values())
    results.add("bytes_per_sampled_edge", (sampler["numbers"]["state_bytes"] - feature_bytes) / sampled)
    results.add("sampler.tables_mb", sampler["numbers"]["state_bytes"] / 2**20)
    results.add("sampler.resident_mb", psutil.Process(sampler["pid"]).memory_info().rss / 2**20)
    results.add("server.cache_mb", server["numbers"]["cache_bytes"] / 2**20)
    results.add("server.resident_mb", psutil.Process(server["pid"]).memory_info().rss / 2**20)
    results.add("redis.used_mb", stage.redis.used_bytes() / 2**20)
