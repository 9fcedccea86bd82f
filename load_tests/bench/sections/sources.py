"""The same edges as Helios's own records and as three kinds of source, in turns on one service."""

from contextlib import closing
from io import BytesIO

import fastavro

from load_tests.bench.peers.bare_kafka import BareKafka
from load_tests.bench.records import Encode, edge_type, own_encoder, records_per_s
from load_tests.bench.results import Results
from load_tests.bench.service import Service
from load_tests.bench.stage import Stage
from tests.sources.registry import Registry, record_schema
from tests.sources.topics import Topics

_PARTITIONS = 8
_AVRO = record_schema("Payment", payer_id="long", payee_id="long", created_at="long")
_FLAT = b'{"payer_id":%d,"payee_id":%d,"created_at":%d}'
_WIDER = b'{"trace_id":"7f3a9c0e5b1d4e2f","payer_id":%d,"payee":{"id":%d,"country":"NL"},"created_at":%d,"status":"ok"}'
_SOURCE = """
[sources.{name}]
topic = "{topic}"
edge = "{edge}"
map = {{ src = "payer_id", dst = "{dst}", time = "created_at" }}
"""


def measure(stage: Stage, results: Results) -> None:
    with stage.new_broker() as broker, stage.scratch() as folder, closing(Registry()) as registry:
        service, topics = Service(folder, stage.graph, kafka=broker.bootstrap), Topics(broker.bootstrap)
        ways: dict[str, Encode] = {
            "own": own_encoder(service),
            "json": lambda *fields: _FLAT % fields,
            "wider": lambda *fields: _WIDER % fields,
            "avro": _avro_encoder(registry),
        }
        text = service.graph_path.read_text()
        for name in list(ways)[1:]:
            topics.create(name, _PARTITIONS)
            dst = "payee.id" if name == "wider" else "payee_id"
            text += _SOURCE.format(name=name, topic=topics.name(name), edge=edge_type(service), dst=dst)
        service.write_graph(f'{text}format = "avro"\nregistry = "{registry.url}"\n')
        with service:
            service.set_features()
            stage.settle(service.fill())
            bare, count = BareKafka(broker.bootstrap), stage.graph.edge_count // 10
            for run in range(1 + stage.repeats):  # the first only warms up
                for name, encode in ways.items():
                    topic = f"{service.name}.updates" if name == "own" else topics.name(name)
                    rate = records_per_s(service, bare, topic, count if run else count // 10, encode)
                    if run:
                        results.add(f"{name}.per_s", rate)
            assert service.client.status()["updates"]["rejected"] == 0, "some records were rejected"
        del bare, topics  # or their clients would complain that the broker is gone


def _avro_encoder(registry: Registry) -> Encode:
    """The serializer's bytes, made more quickly."""
    first = registry.serializer(_AVRO)({"payer_id": 1, "payee_id": 2, "created_at": 3})
    schema = fastavro.parse_schema(_AVRO)

    def encode(src: int, dst: int, time_us: int) -> bytes:
        fastavro.schemaless_writer(
            body := BytesIO(), schema, {"payer_id": src, "payee_id": dst, "created_at": time_us}
        )
        return first[:5] + body.getvalue()

    assert encode(1, 2, 3) == first
    return encode
