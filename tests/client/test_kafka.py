"""The ways in through Kafka, on a whole cluster whose broker requires SASL and TLS."""

import base64
import json
import re
import time
from random import Random

import confluent_kafka
import msgspec
import numpy as np
import pytest

import helios
from helios.log.interface import Progress
from helios.log.progress_format import encode_progress, is_progress
from helios.updates.build import edge_batch
from helios.wire.envelope import encode
from tests.broker import local_broker
from tests.cluster import Cluster, eventually, run_cli
from tests.graphs import SHOP_SCHEMA
from tests.updates.bad_records import BAD_RECORDS
from tests.web.shop import GRAPH, call, click, neighbors, ok
from tests.wire.forging import opened, sealed

PASSWORD, TOKEN = "correct-horse", "admin-31c9e7"
ENVIRONMENT = {"THE_PASSWORD": PASSWORD, "HELIOS_ADMIN_TOKEN": TOKEN}
ENCODINGS = {"json": lambda value: json.dumps(value).encode(), "msgpack": msgspec.msgpack.encode}


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with local_broker(tmp_path_factory.mktemp("sasl"), sasl=("helios", PASSWORD), tls=True) as broker:
        yield broker


@pytest.fixture(scope="module")
def properties(broker):
    sasl = {"sasl.mechanism": "PLAIN", "sasl.username": "helios", "sasl.password": PASSWORD}
    return sasl | {"security.protocol": "SASL_SSL", "ssl.ca.location": str(broker.certificate)}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, broker, properties):
    table = "".join(f'{key} = "{value}"\n' for key, value in properties.items())
    graph = GRAPH + "[kafka]\n" + table.replace(PASSWORD, "${THE_PASSWORD}")
    flags = ["--shards", "2", "--checkpoint-seconds", "2"]
    folder = tmp_path_factory.mktemp("cluster")
    with Cluster(folder, graph, *flags, kafka=broker.bootstrap, env=ENVIRONMENT) as cluster:
        yield cluster


class StockClient:
    """confluent-kafka alone, as a program that knows nothing of Helios would use it."""

    def __init__(self, settings, graph):
        self._settings, self._graph = settings, graph
        self._producer = confluent_kafka.Producer(settings)

    def partitions(self):
        topics = self._producer.list_topics(timeout=30).topics
        prefix = self._graph + "."
        return {
            name.removeprefix(prefix): len(t.partitions)
            for name, t in topics.items()
            if name.startswith(prefix)
        }

    def send(self, values, topic="updates", **options):
        failures = []
        for value in values:
            self._producer.produce(
                f"{self._graph}.{topic}",
                value,
                on_delivery=lambda error, _: failures.append(error),
                **options,
            )
        assert not self._producer.flush(60) and not any(failures)

    def read(self, *topics):
        consumer = confluent_kafka.Consumer(
            self._settings | {"group.id": "test", "fetch.wait.max.ms": 20, "enable.partition.eof": True}
        )
        counts, values = self.partitions(), []
        unread = {(f"{self._graph}.{topic}", number) for topic in topics for number in range(counts[topic])}
        consumer.assign(
            [confluent_kafka.TopicPartition(*each, confluent_kafka.OFFSET_BEGINNING) for each in unread]
        )
        while unread:
            message = consumer.poll(60)
            if message.error():
                unread.discard((message.topic(), message.partition()))
            else:
                values.append(message.value() or b"")
        consumer.close()
        return values


@pytest.fixture(scope="module")
def stock(cluster, broker, properties):
    return StockClient(properties | {"bootstrap.servers": broker.bootstrap}, cluster.name)


def newest(cluster, user):
    cluster.client.barrier()
    return cluster.client.sample("newest", [user]).to_dict()


def test_a_producer_writes_columns(cluster, broker, properties):
    count = 100_000  # several messages
    with helios.Producer(broker.bootstrap, cluster.name, properties=properties) as producer:
        with pytest.raises(helios.InvalidInput, match=r"dst\[1\]"):
            producer.add_edges("Click", ["columns"] * 2, [-1, "x"])
        assert (
            producer.add_edges("Click", ["columns"] * count, np.arange(count), time=np.arange(count)) == count
        )
        producer.set_vertices("User", ["columns"], features={"age": [7]})
        producer.flush()
        answer = newest(cluster, "columns")
    assert neighbors(answer) == [99_999, 99_998, 99_997] and answer["vertices"]["User"]["features"][
        "age"
    ] == [7]
    assert cluster.client.status()["updates"]["sampled"] >= count


def test_a_producer_needs_the_graph(cluster, broker, properties):
    with pytest.raises(helios.NotFound, match="no graph named 'other'"):
        helios.Producer(broker.bootstrap, "other", properties=properties)


@pytest.mark.parametrize("form", ENCODINGS)
def test_a_stock_producer_writes_records_and_arrays_to_any_partition(cluster, stock, form):
    packed, stamp_ms = ENCODINGS[form], int(time.time() * 1000) - 12_345
    stock.send([packed(click(form, 2**53 + 1, 1))], partition=0, key=b"any")
    stock.send([packed([click(form, 2**53 + 1, 1), click(form, -2, 2)])], partition=3)
    stock.send([packed({"edge": "Click", "src": form, "dst": 3})], timestamp=stamp_ms)
    answer = newest(cluster, form)
    assert neighbors(answer) == [3, -2, 2**53 + 1] and answer["hops"][0]["time_us"][0] == stamp_ms * 1000


def test_bad_records_are_set_aside_whole_and_the_stream_goes_on(cluster, stock):
    before, counted = len(stock.read("rejected")), cluster.client.status()["updates"]["rejected"]
    bad = [(packed(record), reason) for packed in ENCODINGS.values() for record, reason in BAD_RECORDS]
    array = json.dumps([click("after", 1, 1), click("after", "x")]).encode()
    stock.send([*(value for value, _ in bad), array, json.dumps(click("after", 2, 2)).encode()], partition=1)
    assert neighbors(newest(cluster, "after")) == [2, 1]
    *alone, in_array = rejections = list(map(json.loads, stock.read("rejected")[before:]))
    for offset, (rejection, (value, reason)) in enumerate(zip(alone, bad, strict=True), alone[0]["offset"]):
        kept = (
            rejection["record"].encode()
            if "record" in rejection
            else base64.b64decode(rejection["record_base64"])
        )
        assert kept == value and reason in rejection["reason"]
        assert (rejection["topic"], rejection["partition"], rejection["offset"]) == ("updates", 1, offset)
    assert in_array["index"] == 1 and json.loads(in_array["record"]) == click("after", "x")
    assert cluster.client.status()["updates"]["rejected"] == counted + len(rejections)
    shown = ok(call(cluster.url, "GET", "/v1/rejected", None, {"Authorization": f"Bearer {TOKEN}"}))[
        "rejected"
    ]
    assert [each["reason"] for each in shown] == [each["reason"] for each in rejections[::-1][:20]]


def test_no_secret_shows_in_logs_status_or_topics(cluster, stock):
    texts = [
        cluster.output.encode(),
        json.dumps(cluster.client.status()).encode(),
        *stock.read(*stock.partitions()),
    ]
    assert any(cluster.workers()[0]["url"].encode() in text for text in texts[2:])  # the topics are legible
    assert not [secret for secret in (PASSWORD, TOKEN) for text in texts if secret.encode() in text]


def poison():
    batch = encode([edge_batch(SHOP_SCHEMA, "Click", ["poisoned"] * 4, [9] * 4, now_us=10**15)])
    outline, data = opened(batch)
    corrupt_batches = [batch[:-1] + b"!", batch[:20], sealed(outline, data[:16])]
    odd = [None, b"", b"null", b"[1]", b"[" * 100_000, b"\x91" * 100_000, b"\xdd\xff\xff\xff\xff", b"\xc1HL"]
    return [*corrupt_batches, *odd, *(Random(seed).randbytes(200) for seed in range(5))]


def test_poison_on_every_topic_stops_no_worker(cluster, stock):
    pids, topics = [worker["pid"] for worker in cluster.workers()], stock.partitions()
    assert {"updates", "history", "wants", "samples-2", "catalog", "heartbeats", "progress"} < topics.keys()
    for topic, partitions in topics.items():
        for partition in range(partitions):
            for key in (b"0", b"\xff"):  # `progress` is compacted, and so needs one
                stock.send(poison(), topic, partition=partition, key=key)
    stock.send([json.dumps(click("poisoned", 9, 1e308)).encode()])
    stock.send([json.dumps(click("poisoned", 1)).encode()])
    assert neighbors(newest(cluster, "poisoned")) == [1]
    cluster.client.install_query("later", "g.V('User').outV('Click').sample(7)")  # reads history again
    assert neighbors(cluster.client.sample("later", ["poisoned"]).to_dict()) == [1]
    ok(call(cluster.url, "GET", "/v1/rejected", None, {"Authorization": f"Bearer {TOKEN}"}))
    eventually(lambda: cluster.client.status()["ready"])
    assert [worker["pid"] for worker in cluster.workers()] == pids and "Traceback" not in cluster.output

    for partition in range(topics["progress"]):  # so that it is the last thing there when workers recover
        stock.send(poison(), "progress", partition=partition, key=b"0")
    assert cluster.stop() == 0
    cluster.start()
    assert neighbors(newest(cluster, "poisoned")) == [1]


@pytest.mark.parametrize(
    ("environment", "message"),
    [({"THE_PASSWORD": "wrong-horse"}, "cannot authenticate"), ({}, "THE_PASSWORD")],
    ids=["wrong", "unset"],
)
def test_a_bad_password_is_one_message(cluster, tmp_path, environment, message):
    flags = ["--kafka", cluster.kafka, "--data-dir", tmp_path, "--port", 0]
    result = run_cli("serve", cluster.graph_path, *flags, env=environment)
    assert result.returncode == 1 and re.fullmatch(f"error: .*{message}.*\n", result.stderr)
    assert "horse" not in result.stderr


def test_progress_in_a_newer_format_is_not_taken_for_poison():
    assert is_progress(b"\x02" + encode_progress(Progress({}, b""))[1:])
    assert not any(is_progress(value or b"") for value in poison())
