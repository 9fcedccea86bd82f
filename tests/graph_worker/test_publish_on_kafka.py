"""Tables of outputs, mirrored on a real broker one pass at a time, and read back with a stock consumer."""

import uuid
from contextlib import ExitStack, closing

import numpy as np
import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, ConfigResource

from graph_worker.embeddings import publish_mirror
from graph_worker.embeddings.publish_mirror import Mirror
from helios.embeddings.latest import Latest
from helios.errors import NewerFormat, Unavailable
from helios.graph_file import parse_graph_file
from helios.kernels.hashing import SHARD_STREAM, places_of
from helios.log.interface import TopicOptions
from helios.log.kafka.log import KafkaLog
from helios.tables.entries import keys_of
from helios.wire.catalog import ModelVersion
from tests.cluster import eventually
from tests.embeddings.topic import latest_of, records_of

SCHEMA = parse_graph_file(
    """
[graph]
name = "bank"
partitions = 4
[vertices.Account]
[vertices.Shop]
id = "string"
[edges.Pays]
from = "Account"
to = "Shop"
"""
).schema


class Scene:
    def __init__(self, bootstrap, exits):
        graph, self.bootstrap, self._exits = f"bank-{uuid.uuid4().hex[:8]}", bootstrap, exits
        options = TopicOptions(config={"min.compaction.lag.ms": "3600000"})
        small_queue = {"queue.buffering.max.messages": 40}
        self.log = exits.enter_context(closing(KafkaLog(bootstrap, graph, small_queue, None, options)))
        self.topic, self.written = f"{graph}.embeddings.risk", []
        self.admin = AdminClient({"bootstrap.servers": bootstrap})

    def mirror(self, outputs, shard=0, shards=1):
        version = ModelVersion(1, "risk", "0123456789abcdef" * 4, 0, (0, 0))
        mirror = Mirror(self.log, SCHEMA, version, outputs, shard, shards, self.written.append)
        return self._exits.enter_context(closing(mirror))

    def run(self, *mirrors):
        """Gives the number of records that one pass of each wrote."""
        self.written.clear()
        for mirror in mirrors:
            list(mirror.one_pass())
        return sum(self.written)

    def values(self):
        return {key: record["values"] for key, record in latest_of(self.bootstrap, self.topic).items()}

    def produce(self, *records):
        producer = Producer({"bootstrap.servers": self.bootstrap})
        producer.list_topics(self.topic, 60)
        for key, value, partition in records:
            producer.produce(self.topic, value, key, partition)
        assert not producer.flush(60)


@pytest.fixture
def scene(kafka, monkeypatch):
    monkeypatch.setattr(publish_mirror, "_PAGE_ROWS", 64)
    with ExitStack() as exits:
        yield (scene := Scene(kafka, exits))
    del scene.admin  # which has no `close`


def put(table, rows):
    """A row of None takes its vertex out."""
    is_text = isinstance(next(iter(rows)), str)
    ids = np.array([id.encode() for id in rows] if is_text else list(rows))
    values = np.array([row or [0] * table.width for row in rows.values()], np.float32)
    table.put(keys_of(ids), values, np.array([row is not None for row in rows.values()]))
    if is_text:
        texts = dict(zip(keys_of(ids), ids, strict=True))
        table.name(np.array([texts[key] for key in table.unnamed_keys], "S"))
    return table


def accounts(rows, shard=0, shards=1):
    is_held = places_of(np.array(list(rows)), SHARD_STREAM, shards) == shard
    return {"Account": put(Latest(1), {id: rows[id] for id in np.array(list(rows))[is_held].tolist()})}


def keyed(rows):
    return {f"Account:{id}": row for id, row in rows.items() if row}


def test_records_are_json_for_any_id_and_number_and_the_topic_is_compacted(scene):
    odd, small = 'a:"\\],[%b\né🙂', float(np.float32(1e-45))
    numbers = put(Latest(2), {-(2**63): [0.1, -3e38], 2**63 - 1: [np.nan, -np.inf], 7: [small, 2]})
    texts = put(Latest(1, has_texts=True), {odd: [1], "7": [2]})
    mirror = scene.mirror({"Account": numbers, "Shop": texts})
    assert scene.run(mirror) == 5
    head = {"format": 1, "digest": "0123456789ab"}
    assert latest_of(scene.bootstrap, scene.topic, "read_uncommitted") == {
        f"{vertex}:{id}": head | {"vertex": vertex, "id": id, "values": values}
        for vertex, id, values in [
            ("Account", -(2**63), [0.1, -3e38]),
            ("Account", 2**63 - 1, [None, None]),
            ("Account", 7, [1e-45, 2]),
            ("Shop", odd, [1]),
            ("Shop", "7", [2]),
        ]
    }
    put(texts, {odd: None})
    assert (scene.run(mirror), scene.run(mirror)) == (1, 0)
    assert dict(records_of(scene.bootstrap, scene.topic))[f"Shop:{odd}".encode()] is None

    # A model with no outputs for a type takes that type's records away.
    assert scene.run(scene.mirror({"Shop": texts})) == 3
    assert scene.values() == {"Shop:7": [2]}
    (answer,) = scene.admin.describe_configs([ConfigResource("topic", scene.topic)]).values()
    config = {key: entry.value for key, entry in answer.result().items()}
    assert (config["cleanup.policy"], config["min.compaction.lag.ms"]) == ("compact", "3600000")


def test_successors_in_any_number_write_only_what_differs(scene):
    rows = {id: [id] for id in range(500)}
    assert scene.run(scene.mirror(accounts(rows))) == 500
    for step, shards in enumerate([3, 2, 1]):
        rows = {id: row for id, row in rows.items() if id % 50 != step or id >= 500}
        rows |= {40: [-step], 1000 + step: [1]}
        mirrors = [scene.mirror(accounts(rows, shard, shards), shard, shards) for shard in range(shards)]
        assert (scene.run(*mirrors), scene.run(*mirrors)) == (10 + 2, 0)
        assert scene.values() == keyed(rows)


@pytest.mark.parametrize("shards", [1, 3])
def test_what_a_late_publisher_writes_is_written_over(scene, shards):
    rows = {id: [id] for id in range(200)}
    old_outputs = accounts(rows)
    scene.run(old := scene.mirror(old_outputs))
    put(old_outputs["Account"], {4: [-4], 5: None, 6: [6.5], 901: [-9]})

    rows[6] = [6.5]
    outputs = [accounts(rows, shard, shards) for shard in range(shards)]
    mirrors = [scene.mirror(each, shard, shards) for shard, each in enumerate(outputs)]
    scene.run(*mirrors)
    assert scene.values() == keyed(rows)
    assert scene.run(old) == 3  # it wakes up
    assert scene.values() != keyed(rows)
    assert (scene.run(*mirrors), scene.run(*mirrors)) == (3, 0)
    assert scene.values() == keyed(rows)


def test_a_record_that_slips_in_between_two_pages_is_noticed(scene):
    rows = {id: [id] for id in range(200)}
    mirror = scene.mirror(accounts(rows))
    steps = mirror.one_pass()
    while not scene.written:
        next(steps)
    partitions = places_of(np.arange(200), SHARD_STREAM, 4).tolist()
    scene.produce(*((f"Account:{id}", b"stale", partitions[id]) for id in (0, 199)))
    list(steps)
    assert sum(scene.written) == 201 and scene.values() == keyed(rows)


def test_strange_keys_are_left_alone_and_a_newer_format_or_a_lost_topic_is_an_error(scene):
    mirror, partition = scene.mirror(accounts({1: [1]})), places_of(np.array([1]), SHARD_STREAM, 4).item()
    strange = [b"", b"Account", b"Account:01", b"Account:" + b"9" * 19, b"Shop:\xff", b"Shop:a\0", b"Bank:1"]
    scene.produce(*((key, b"?", 0) for key in strange))
    assert scene.run(mirror) == 1
    scene.produce(("Account:1", b'{"format":2,"rows":[]}', partition))
    with pytest.raises(NewerFormat, match=r"topic bank\.embeddings\.risk has format version 2"):
        scene.run(mirror)
    scene.admin.delete_topics([scene.topic])[scene.topic].result()
    with pytest.raises(Unavailable, match=r"embeddings\.risk"):
        eventually(lambda: scene.run(mirror) < 0)  # a broker hears of it a moment later
    assert scene.run(scene.mirror(accounts({1: [1]}))) == 1
    assert scene.values() == {"Account:1": [1]}


def test_a_record_that_the_broker_refuses_fails_the_write(scene):
    topic = scene.log.compacted("embeddings.risk", 4, [0], [])
    with closing(topic), pytest.raises(Unavailable, match=r"cannot write to .*embeddings\.risk: Broker"):
        topic.write([None], [b"a compacted topic needs a key"], [0])
