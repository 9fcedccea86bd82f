"""A graph with something of everything that is stored, and how an earlier release is made to write it."""

import json
import sqlite3
import time
from contextlib import closing
from random import Random

from confluent_kafka import Consumer, Producer, TopicPartition

from tests.cluster import Cluster, eventually
from tests.failures.scene import http
from tests.oracle import Oracle, assert_same

FEATURES = 'features = { emb = "float32[150]", n = "int64" }'
GRAPH = f"""
[graph]
name = "kept"
partitions = 2
clock = "event"
history_retention = "1s"
[vertices]
U = {{ id = "string", ttl = "300s", {FEATURES} }}
[edges]
Kept = {{ from = "U", to = "U", id = "string", {FEATURES} }}
Expiring = {{ from = "U", to = "U", id = "string", ttl = "100s", {FEATURES} }}
State = {{ from = "U", to = "U", kind = "state", {FEATURES} }}
[queries]
in_file = "g.V('U').outV('Kept').sample(8).outV('Expiring').sample(8).by('TopK').outV('State').sample(8)"
"""
# By the edges' other ends, and with fan-outs so small that a delete must bring in an edge that was not sampled.
LIVE = "g.V('U').inV('State').sample(2).by('EdgeWeight').inV('Kept').sample(3).by('TimeDecay', '1m')"
QUERIES = {"in_file": None, "live": LIVE}
USERS = [f"user {number}" for number in range(10)]  # both shards have some, also of the first five
PARTITIONS = SHARDS = 2
OFTEN = ("--shards", SHARDS, "--checkpoint-seconds", 0.2)
NEVER = ("--shards", SHARDS, "--checkpoint-seconds", 3600)


def records(round):
    """A round is 20 s later than the one before."""
    rng = Random(round)
    for _ in range(60):
        kind = rng.choice(["Kept", "Expiring", "State", "U"])
        sent = rng.choice([{}, {}, {"n": rng.randrange(9)}, {"emb": [rng.randrange(3)] * 150}])
        record = {"time": 20 * round + rng.randrange(20), "features": sent}
        if kind == "U":
            yield record | {"vertex": kind, "id": rng.choice(USERS)}
            continue
        record |= {"edge": kind, "src": rng.choice(USERS[:5]), "dst": rng.choice(USERS)}
        if kind != "State":
            yield record | {"id": "e" * rng.choice([1, 1, 30])}
        else:
            yield record | ({"delete": True, "features": {}} if rng.random() < 0.2 else {})


def _without_edge_masks(answer):
    return answer | {"hops": [hop | {"present": {}} for hop in answer["hops"]]}


class StoredGraph:
    """On the broker `kafka`, or with None on SQLite."""

    def __init__(self, folder, kafka):
        self.cluster, self._oracle = Cluster(folder, GRAPH, kafka=kafka), Oracle(GRAPH)

    def write_with(self, release):
        """Leaves the first updates in checkpoints alone, and the last in none. Gives the release's answers."""
        with release.serving(self.cluster, *NEVER):
            self.send(0, 1, 2)
            self.cluster.client.install_query("live", LIVE)  # while there is a history to build it from
        with release.serving(self.cluster, *OFTEN):
            self.send(3, 4, 5)
            self.wait_until_trimmed("history", 5)
            self.wait_until_trimmed(f"samples-{SHARDS}", 5)  # so that only a resend can fill an empty cache
        with release.serving(self.cluster, *NEVER):
            self.cluster.client.barrier()
            checkpoints = self.ends("checkpoints")
            self.send(6, 7)
            answers = self.checked_answers(of_release=True)
        assert self.ends("checkpoints") == checkpoints
        return answers

    def send(self, *rounds):
        """On Kafka, every other round goes through the `updates` topic."""
        for round in rounds:
            sent = list(records(round))
            if self.cluster.kafka and round % 2:
                producer = Producer({"bootstrap.servers": self.cluster.kafka})
                for record in sent:
                    producer.produce(f"{self.cluster.name}.updates", json.dumps(record))
                assert producer.flush(60) == 0
            else:
                reply = http("POST", f"{self.cluster.url}/v1/updates", json=sent)
                assert reply.status == 200, reply.data
            self._oracle.add_all(sent)
        self.cluster.client.barrier()

    def checked_answers(self, of_release=False):
        """They are given without the hops' `present`, which the first release does not send."""
        answers = {query: self.cluster.client.sample(query, USERS).to_dict() for query in QUERIES}
        for query, answer in answers.items():
            assert all(hop["neighbor"] for hop in answer["hops"])
            expected = self._oracle.answer(query, USERS, text=QUERIES[query])
            assert_same(answer, _without_edge_masks(expected) if of_release else expected)
        return {query: _without_edge_masks(answer) for query, answer in answers.items()}

    def wait_until_trimmed(self, topic, last_round):
        """Until all that the topic holds now is gone. An idle partition is not saved again, so a round is repeated."""
        ends = self.ends(topic)

        def is_trimmed():
            self.send(last_round)
            time.sleep(0.5)
            return all(start >= end for (start, _), end in zip(self._bounds(topic), ends, strict=True))

        eventually(is_trimmed)

    def ends(self, topic):
        return [end for _, end in self._bounds(topic)]

    def _bounds(self, topic):
        """Not through today's code, which may change a log that it opens."""
        if self.cluster.kafka:
            with closing(Consumer({"bootstrap.servers": self.cluster.kafka, "group.id": "test"})) as consumer:
                places = [TopicPartition(f"{self.cluster.name}.{topic}", n) for n in range(PARTITIONS)]
                return [consumer.get_watermark_offsets(place, 30) for place in places]
        with closing(sqlite3.connect(self.cluster.data_dir / "log.sqlite", 60)) as sql:
            query = "SELECT start, stop FROM partitions WHERE topic = ? ORDER BY number"
            return sql.execute(query, [topic]).fetchall()
