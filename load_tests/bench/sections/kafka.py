"""JSON records from a stock producer, and the time from update to visible, each beside bare Kafka."""

import time
from functools import partial

import helios
from load_tests.bench import freshness
from load_tests.bench.graphs import HEADLINE
from load_tests.bench.peers.bare_kafka import BareKafka
from load_tests.bench.results import Results
from load_tests.bench.service import Service
from load_tests.bench.stage import Stage

_RECORD = b'{"edge":"%s","src":%d,"dst":%d,"time":%d}'


def measure(stage: Stage, results: Results) -> None:
    service = stage.kafka.fill()
    bare = BareKafka(service.kafka)
    stage.settle_shared()
    # The floors come first, so that what Helios writes behind lands in none of their runs.
    topic, count = f"{service.name}.updates", service.graph.edge_count // 10
    records = _next_records(service, count)
    for _ in range(stage.repeats):
        results.add("bare_consumer.per_s", bare.records_per_s(records, bare.partitions(topic)))
        results.add("bare_transaction", bare.transactions(100 * stage.seconds))
    for _ in range(stage.repeats):
        results.add("json.per_s", _records_per_s(service, bare, topic, count))
    results.add("peak_per_s", peak_per_s := service.peak_ingest())
    ways = {
        "client": service.writer(),
        "producer": partial(helios.Producer, service.kafka, service.name),
    }
    for _ in range(stage.repeats):
        for way, connect in ways.items():
            latencies, reached_per_s = freshness.measure(service, connect, peak_per_s / 3, stage.seconds)
            results.add(f"visible.{way}", latencies)
            results.add_rate(f"writes.{way}.per_s", reached_per_s, peak_per_s / 3)


def _next_records(service: Service, count: int) -> list[bytes]:
    return [
        _RECORD % (part.edge.encode(), *fields)
        for part in service.graph.edges(service.edges_held, service.edges_held + count)
        for fields in zip(part.src.tolist(), part.dst.tolist(), part.time_us.tolist(), strict=True)
    ]


def _records_per_s(service: Service, bare: BareKafka, topic: str, count: int) -> float:
    started_s = bare.release(topic, _next_records(service, count))
    service.barrier()
    taken_s = time.perf_counter() - started_s
    service.edges_held += count
    [last] = service.graph.edges(service.edges_held - 1, service.edges_held)
    newest_us = service.client.sample(HEADLINE.name, last.src).hops[0].time_us[0]
    assert newest_us == last.time_us[0], "the last JSON record is not in its source's sample"
    return count / taken_s
