"""Sends a service its graph's next edges as single records on Kafka."""

import time
from collections.abc import Callable

from load_tests.bench.graphs import HEADLINE
from load_tests.bench.peers.bare_kafka import BareKafka
from load_tests.bench.service import Service

Encode = Callable[[int, int, int], bytes]
"""Takes a source, a destination and a time."""


def edge_type(service: Service) -> str:
    [first] = service.graph.edges(0, 1)
    return first.edge


def own_encoder(service: Service) -> Encode:
    record = b'{"edge":"' + edge_type(service).encode() + b'","src":%d,"dst":%d,"time":%d}'
    return lambda *fields: record % fields


def next_records(service: Service, count: int, encode: Encode) -> list[bytes]:
    parts = service.graph.edges(service.edges_held, service.edges_held + count)
    return [
        record
        for part in parts
        for record in map(encode, part.src.tolist(), part.dst.tolist(), part.time_us.tolist())
    ]


def records_per_s(service: Service, bare: BareKafka, topic: str, count: int, encode: Encode) -> float:
    started_s = bare.release(topic, next_records(service, count, encode))
    service.barrier()
    taken_s = time.perf_counter() - started_s
    service.edges_held += count
    [last] = service.graph.edges(service.edges_held - 1, service.edges_held)
    newest_us = service.client.sample(HEADLINE.name, last.src).hops[0].time_us[0]
    assert newest_us == last.time_us[0], "the last record is not in its source's sample"
    return count / taken_s
