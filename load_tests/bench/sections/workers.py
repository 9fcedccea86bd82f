"""What more workers cost, and how much of the graph a shard holds, on a graph of two vertex types.

Here every change of a first hop sends wants, as it does for any query on several shards.
"""

from functools import partial

import numpy as np

import helios
from helios import keys
from load_tests.bench import graphs
from load_tests.bench.peers.answers import check_same
from load_tests.bench.results import Results
from load_tests.bench.service import Service
from load_tests.bench.stage import Stage
from load_tests.bench.steady_writes import steady_writes

COUNTS = (1, 2, 4)
_EDGE_BYTES = 24
_SEEDS = 5_000


def measure(stage: Stage, results: Results) -> None:
    graph = graphs.shop(stage.scale)
    graph_bytes = _EDGE_BYTES * graph.edge_count + (8 + 4 * graph.floats) * sum(graph.vertices.values())
    parts = list(graph.edges())
    with stage.new_redis(graph) as redis:
        results.add("redis_ingest.per_s", redis.add(parts))
        for count in COUNTS:
            with stage.new_service(graph, "--samplers", count, "--shards", count) as service:
                results.add(f"{count}.ingest.per_s", service.add(parts))
                results.add(f"{count}.ingest.cpu_us", service.cpu_us_per_edge)
                check_same(service, redis)
                stage.settle(service)
                held = [worker["numbers"]["cache_bytes"] for worker in service.workers("serving")]
                results.add(f"{count}.share_percent", 100 * np.mean(held) / graph_bytes)
                _answer_costs(stage, service, count, results)
                connect = partial(helios.Client, service.url)
                with steady_writes(service, connect, service.load_rate / 3, stage.seconds):
                    results.add(f"{count}.pending_percent", service.pending_percent(stage.seconds))


def _answer_costs(stage: Stage, service: Service, shards: int, results: Results) -> None:
    """Of all workers together, with every request sent to shard 0."""
    owners = [keys.shard_of(seed, shards) for seed in range(min(_SEEDS, service.graph.seed_count))]
    for name, own in (("own", True), ("forwarded", False)):
        if seeds := [seed for seed, owner in enumerate(owners) if (owner == 0) == own]:
            for _ in range(stage.repeats):
                before_s, peak = service.cpu_s(), service.peak(1, seeds=seeds)
                results.add(f"{shards}.{name}.cpu_us", 1e6 * (service.cpu_s() - before_s) / peak.per_s)
