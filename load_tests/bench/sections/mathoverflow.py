"""Edges and answers a second on a real graph, beside Redis and the floor."""

from load_tests.bench import graphs
from load_tests.bench.peers.answers import check_same
from load_tests.bench.peers.bare_asgi import bare_asgi
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage


def measure(stage: Stage, results: Results) -> None:
    graph = graphs.mathoverflow()
    parts = list(graph.edges())
    for _ in range(stage.repeats):
        with stage.new_redis(graph) as redis, stage.new_service(graph) as service:
            results.add("redis_ingest.per_s", redis.add(parts))
            results.add("ingest.per_s", service.add(parts))
            check_same(service, redis)
            stage.settle(service)
            with bare_asgi(service.mean_body_bytes()) as floor_peak:
                results.add("floor", floor_peak(stage.seconds))
            results.add("helios", service.peak(stage.seconds))
            results.add("redis", redis.peak(stage.seconds))
