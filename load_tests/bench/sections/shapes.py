"""Answers a second for each of the paper's query shapes, beside a floor of the same size and, for TopK, Redis."""

from dataclasses import replace
from itertools import product

from load_tests.bench.graphs import HEADLINE, Query
from load_tests.bench.peers.answers import check_same
from load_tests.bench.peers.bare_asgi import bare_asgi
from load_tests.bench.results import Results
from load_tests.bench.service import Service
from load_tests.bench.stage import Stage

QUERIES = [Query(*each) for each in product([(25, 10), (25, 10, 5)], ["TopK", "Random"])]
FLOATS = (10, 128)


def measure(stage: Stage, results: Results) -> None:
    for floats in FLOATS:
        graph = replace(stage.graph, floats=floats)
        stage.redis.fill().set_features(graph)
        with stage.new_service(graph, "--cache-mb", 4096) as service:
            service.fill()
            for query in QUERIES:
                if query != HEADLINE:
                    service.install(query)
            stage.settle(service)
            for query in QUERIES:
                _compare(stage, service, query, f"{query.name}.{floats}", results)
    stage.redis.set_features(stage.graph)


def _compare(stage: Stage, service: Service, query: Query, name: str, results: Results) -> None:
    if with_redis := query.strategy == "TopK":
        check_same(service, stage.redis, query, count=5)
    with bare_asgi(service.mean_body_bytes(query)) as floor_peak:
        for _ in range(stage.repeats):
            results.add(f"{name}.floor", floor_peak(1))
            results.add(f"{name}.helios", service.peak(1, query))
            if with_redis:
                results.add(f"{name}.redis", stage.redis.peak(1, query))
