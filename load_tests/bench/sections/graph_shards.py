"""Walks and PageRank over HTTP with one graph shard and two, and a K-hop sample beside long pushes."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

import helios
from load_tests.bench import arrivals, embedded, wrk
from load_tests.bench.results import Results
from load_tests.bench.sections.pagerank import ALPHA, TOP
from load_tests.bench.service import Service
from load_tests.bench.stage import Stage
from load_tests.bench.steady_writes import steady_writes

SHARDS = (1, 2)
KINDS = {"walks": "walks", "ppr": "sample"}
"""Each query, and its route."""
WRITES_PER_S = 30_000
_STEP = "g.V('Account').outV('Transfer')"
_QUERIES = {
    "walks": f"{_STEP}.walks(10, length={embedded.LENGTH}, time='forward')",
    "ppr": f"{_STEP}.ppr({TOP}, alpha={ALPHA}, epsilon=1e-6)",
    "long_push": f"{_STEP}.ppr({TOP}, epsilon=1e-9)",
}
_CONNECTIONS = 4
_SAMPLES_PER_S = 1_000
_CHECKED = np.arange(20)


def measure(stage: Stage, results: Results) -> None:
    rates: dict[str, float] = {}
    for shards in reversed(SHARDS):  # the slower sets the rate at which both are asked
        with (
            results.attempt(f"{shards} graph shards"),
            results.only_if_sound(),
            stage.new_service(stage.graph, "--graph-shards", shards, more_queries=_QUERIES) as service,
        ):
            stage.settle(service.fill())
            _both_kinds(stage, results, service, f"{shards}.0", rates)
            _beside_pushes(stage, results, service, shards)
            expected_s = len(KINDS) * (1 + stage.peak_s + stage.window_s)
            with steady_writes(service, service.writer(), WRITES_PER_S, expected_s) as writing:
                _both_kinds(stage, results, service, f"{shards}.{WRITES_PER_S}", rates)
            results.add_rate(f"{shards}.applied_per_s", writing.applied_per_s, WRITES_PER_S)
            _check_like_offline(service)


def _both_kinds(stage: Stage, results: Results, service: Service, name: str, rates: dict[str, float]) -> None:
    """One long run each, since a short one would hold few answers."""
    seeds = service.graph.seed_count
    for kind, route in KINDS.items():
        url = f"{service.worker()['url']}/v1/queries/{kind}/{route}"
        getattr(service.client, route)(kind, [0])  # opens the connections between the workers
        peak = wrk.peak(url, service.process.pid, stage.peak_s, seeds=seeds, connections=_CONNECTIONS)
        rate = rates.setdefault(kind, peak.per_s / 4)
        latencies = arrivals.at_rate(arrivals.http(url), seeds, rate, stage.window_s)
        results.add(f"{name}.{kind}", {"peak": peak, "asked_per_s": rate, **latencies._asdict()})


def _beside_pushes(stage: Stage, results: Results, service: Service, shards: int) -> None:
    for _ in range(stage.repeats):
        results.add(f"{shards}.sample.alone", service.at_rate(_SAMPLES_PER_S, 1))
        with _long_pushes(service):
            results.add(f"{shards}.sample.beside", service.at_rate(_SAMPLES_PER_S, 1))


@contextmanager
def _long_pushes(service: Service) -> Iterator[None]:
    """One after another, from the biggest hub."""
    hub, stop = np.bincount(next(service.graph.edges()).src).argmax(), threading.Event()

    def push() -> None:
        with helios.Client(service.url) as client:
            while not stop.is_set():
                client.sample("long_push", [hub])

    with ThreadPoolExecutor(1) as thread:
        pushing = thread.submit(push)
        try:
            yield
        finally:
            stop.set()
        pushing.result()


def _check_like_offline(service: Service) -> None:
    offline = helios.Graph(service.graph_path)
    for part in service.graph.edges(0, service.edges_held):
        offline.add_edges(part.edge, part.src, part.dst, time=part.time_us)
    embedded.check_same_walks(service.client.walks("walks", _CHECKED), offline.walks("walks", _CHECKED))
    served, expected = (
        each.sample("ppr", _CHECKED).vertices["Account"] for each in (service.client, offline)
    )
    is_same = np.array_equal(served.id, expected.id) and np.array_equal(served.score, expected.score)
    assert is_same, "the service's PageRank differs from the offline graph's"
