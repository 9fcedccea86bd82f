"""A model's Kafka topic while real workers and the broker fail, checked against outputs worked out edge by edge."""

import os
import random
import shutil
import signal
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from confluent_kafka import Producer

from helios.errors import Unavailable
from helios.graph_file import parse_graph_file
from helios.keys import shard_of
from tests.cluster import Cluster, eventually
from tests.embeddings.files import MeanModel
from tests.embeddings.topic import latest_of, records_of
from tests.oracle_whole_graph import WholeGraph

TYPES = """
[graph]
name = "bank"
partitions = 3

[vertices.Account]

[edges.Pays]
from = "Account"
to = "Account"
kind = "state"

[edges.Knows]
from = "Account"
to = "Account"
kind = "state"
"""
GRAPH = TYPES + '[models.risk]\npath = "risk.onnx"\npublish = true\n'
SCHEMA = parse_graph_file(TYPES).schema


class Bank:
    def __init__(self, folder, broker):
        self.broker, self.cluster = broker, Cluster(folder, GRAPH, kafka=broker.bootstrap)
        self.model, self.topic = MeanModel(SCHEMA, "Pays"), f"{self.cluster.name}.embeddings.risk"
        (folder / "risk.onnx").write_bytes(self.model.content)
        self._random, self._time, self._edges = random.Random(0), 0, {"Pays": set(), "Knows": set()}

    def change(self):
        """Some vertices come, and some lose every edge."""
        self._time += 1
        for edge, edges in self._edges.items():
            gone = set(self._random.sample(range(120), 30))
            if old := [pair for pair in edges if gone.intersection(pair)]:
                self.cluster.client.delete_edges(edge, *np.array(old).T, time=self._time)
            staying = sorted(set(range(120)) - gone)
            new = [tuple(self._random.sample(staying, 2)) for _ in range(60)]
            self.cluster.client.add_edges(edge, *np.array(new).T, time=self._time)
            self._edges[edge] = edges - set(old) | set(new)

    def is_right(self, isolation="read_committed"):
        (relation,) = self.model.relations
        pairs = self._edges[relation[1]]
        ids = sorted({id for pair in pairs for id in pair})
        edges = [(ids.index(src), ids.index(dst), 1) for src, dst in pairs]
        graph = WholeGraph({"Account": ids}, {"Account": [[1]] * len(ids)}, {relation: edges})
        found, keys = latest_of(self.broker.bootstrap, self.topic, isolation), [f"Account:{id}" for id in ids]
        return found.keys() == set(keys) and np.allclose(
            [found[key]["values"] for key in keys], self.model.outputs(graph)["Account"], atol=1e-4
        )

    def check(self):
        self.cluster.client.barrier(timeout_s=120)
        assert self.is_right() and self.is_right("read_uncommitted")
        assert "Traceback" not in self.cluster.output

    def worker(self, id):
        return next((each for each in self.cluster.workers("graph") if each["id"] == id), None)

    def published_by(self, id):
        return self.worker(id)["numbers"]["embedding_published_total"]


@pytest.fixture(scope="module")
def bank(own_broker, tmp_path_factory):
    bank = Bank(tmp_path_factory.mktemp("bank"), own_broker)
    with bank.cluster:
        bank.change()
        yield bank


@contextmanager
def frozen(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGCONT)


def test_after_a_barrier_the_kafka_topic_has_every_output(bank):
    for _ in range(3):
        bank.change()
        bank.check()
    records = records_of(bank.broker.bootstrap, bank.topic)
    assert bank.published_by("graph-0") == len(records) and None in dict(records).values()


def test_a_worker_that_lost_its_disk_takes_from_kafka_what_left_while_it_was_down(bank):
    bank.check()
    pid = bank.worker("graph-0")["pid"]
    with frozen(pid):
        shutil.rmtree(bank.cluster.data_dir / "model-snapshots", ignore_errors=True)
        bank.change()
        os.kill(pid, signal.SIGKILL)
    bank.check()


def test_a_replica_takes_over_on_kafka_from_a_frozen_publisher_which_then_gives_way(bank):
    with bank.cluster.graph_worker("spare") as spare:
        eventually(lambda: (worker := bank.worker("spare")) and worker["ready"])
        bank.change()
        bank.check()
        ids = sorted(["graph-0", "spare"], key=bank.published_by)
        bank.change()
        with frozen(bank.worker(ids[1])["pid"]):
            bank.change()
            bank.check()
        bank.change()
        bank.cluster.client.barrier(timeout_s=120)
        eventually(bank.is_right)
        assert spare.stop() == 0
    bank.change()
    bank.check()


def test_a_new_model_takes_over_the_kafka_topic_and_a_failing_topic_is_reported(bank, tmp_path):
    client, producer = bank.cluster.client, Producer({"bootstrap.servers": bank.broker.bootstrap})
    bank.check()
    producer.produce(bank.topic, b'{"format":2,"rows":[]}', "Account:1", shard_of(1, 3))
    producer.flush()
    reason = "publishing the model 'risk' fails: a record of the topic"
    eventually(lambda: any(reason in problem for problem in client.status()["problems"]))

    def why_a_barrier_waits():
        with pytest.raises(Unavailable) as caught:
            client.barrier(timeout_s=0.5)
        return str(caught.value)

    eventually(lambda: "the topic of the model 'risk' has not caught up" in why_a_barrier_waits())

    bank.model = MeanModel(SCHEMA, "Knows", width=2, seed=1)
    (tmp_path / "new.onnx").write_bytes(bank.model.content)
    client.install_model("risk", tmp_path / "new.onnx", publish=True)
    producer.produce(bank.topic, None, "Account:1", shard_of(1, 3))
    producer.flush()
    bank.check()

    client.remove_model("risk")
    client.barrier()
    assert bank.is_right()  # the topic stays as it was
    bank.change()
    client.install_model("risk", tmp_path / "new.onnx", publish=True)
    bank.check()


@pytest.mark.soak
def test_the_kafka_topic_follows_a_change_in_the_number_of_graph_shards(bank):
    bank.cluster.stop()
    bank.cluster.start("--graph-shards", 2)
    bank.change()
    bank.check()
    with bank.cluster.graph_worker(
        "whole"
    ) as whole:  # a second set, which takes over when the first is broken
        eventually(lambda: (worker := bank.worker("whole")) and worker["ready"])
        with frozen(bank.worker("graph-1")["pid"]), frozen(bank.worker("graph-0")["pid"]):
            bank.change()
            bank.check()
        whole.stop()
    bank.change()
    bank.check()


@pytest.mark.soak
@pytest.mark.parametrize("fault", ["killed", "frozen"])
def test_the_kafka_topic_catches_up_after_an_outage_of_the_broker(bank, fault):
    bank.change()
    if fault == "killed":
        bank.broker.kill()
        bank.broker.start()
    else:
        with frozen(bank.broker.pid):
            eventually(lambda: not bank.cluster.client.status()["ready"])
    eventually(lambda: bank.cluster.client.status()["ready"])
    bank.change()
    bank.check()
