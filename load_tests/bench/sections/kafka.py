"""JSON records from a stock producer, and the time from update to visible, each beside bare Kafka."""

from functools import partial

import helios
from load_tests.bench import freshness
from load_tests.bench.peers.bare_kafka import BareKafka
from load_tests.bench.records import next_records, own_encoder, records_per_s
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage


def measure(stage: Stage, results: Results) -> None:
    service = stage.kafka.fill()
    bare = BareKafka(service.kafka)
    stage.settle_shared()
    # The floors come first, so that what Helios writes behind lands in none of their runs.
    topic, count = f"{service.name}.updates", service.graph.edge_count // 10
    encode = own_encoder(service)
    records = next_records(service, count, encode)
    for _ in range(stage.repeats):
        results.add("bare_consumer.per_s", bare.records_per_s(records, bare.partitions(topic)))
        results.add("bare_transaction", bare.transactions(100 * stage.seconds))
    for _ in range(stage.repeats):
        results.add("json.per_s", records_per_s(service, bare, topic, count, encode))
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
