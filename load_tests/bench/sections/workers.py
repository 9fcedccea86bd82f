"""What more workers cost, and how much of the graph a shard holds, on a graph of two vertex types.

Here every change of a first hop sends wants, as it does for any query on several shards.
"""

import numpy as np

from load_tests.bench import graphs
from load_tests.bench.peers.answers import check_same
from load_tests.bench.results import Results
from load_tests.bench.sections.other_shard import seeds_by_owner
from load_tests.bench.stage import Stage
from load_tests.bench.steady_writes import steady_writes

COUNTS = (1, 2, 4)
_EDGE_BYTES = 24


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
                for name, seeds in seeds_by_owner(graph, count).items():
                    for _ in range(stage.repeats):
                        results.add(f"{count}.{name}.cpu_us", service.cpu_us_per_answer(1, seeds))
                with steady_writes(service, service.writer(), service.load_rate / 3, stage.seconds):
                    results.add(f"{count}.pending_percent", service.pending_percent(stage.seconds))
