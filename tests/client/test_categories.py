"""A category's text gets the same number by every way into a running graph, and in an offline one."""

import json

import confluent_kafka
import msgspec
import pandas as pd
import pytest

import helios
from helios.schema.categories import hash_of
from tests.cluster import Cluster
from tests.web.shop import call, ok, refusal

GRAPH = """
[graph]
name = "jobs"
partitions = 1
[vertices.A]
features = { job = { values = ["baker", "nurse"] }, zip = { buckets = 1000 } }
[edges.E]
from = "A"
to = "A"
[queries]
q = "g.V('A').outV('E').sample(2)"
"""
JOBS, ZIPS = ["nurse", "cook", None, "baker"], [1234, "01234", None, "1234"]
ROWS = len(JOBS)


def by_columns(writer, ids):
    writer.set_vertices("A", ids, features={"job": pd.Categorical(JOBS), "zip": ZIPS}, time=0)


def records(ids):
    return [
        {"vertex": "A", "id": id, "time": 0, "features": {"job": job, "zip": code}}
        for id, job, code in zip(ids, JOBS, ZIPS, strict=True)
    ]


def answers(reader, ids):
    sample = reader.sample("q", ids)
    vertices, rows = sample.vertices["A"], sample.seed_index
    assert vertices.present["job"][rows].tolist() == [job is not None for job in JOBS] * (len(ids) // ROWS)
    return [vertices.features[name][rows].tolist() for name in ("job", "zip")]


@pytest.mark.soak_on("kafka")
@pytest.mark.parametrize("log", ["sqlite", "kafka"])
def test_every_way_in_agrees_and_a_value_that_is_added_numbers_earlier_rows(tmp_path, request, log):
    kafka = request.getfixturevalue("kafka") if log == "kafka" else None
    ids: list[int] = []

    def new_ids():
        ids.extend(range(len(ids), len(ids) + ROWS))
        return ids[-ROWS:]

    with Cluster(tmp_path, GRAPH, kafka=kafka) as cluster:
        by_columns(cluster.client, new_ids())
        for encode in (msgspec.json.encode, msgspec.msgpack.encode):
            ok(call(cluster.url, "POST", "/v1/updates", encode(records(new_ids()))))
        table = pd.DataFrame({"id": new_ids(), "job": JOBS, "zip": ZIPS, "time": 0})
        table.to_csv(tmp_path / "jobs.csv", index=False)
        cluster.client.load(tmp_path / "jobs.csv", vertex="A")
        if kafka:
            with helios.Producer(kafka, cluster.name) as producer:
                by_columns(producer, new_ids())
            stock = confluent_kafka.Producer({"bootstrap.servers": kafka})
            for encode in (json.dumps, msgspec.msgpack.encode):
                for record in records(new_ids()):
                    stock.produce(f"{cluster.name}.updates", encode(record))
            assert stock.flush(60) == 0
        numbered = {"vertex": "A", "id": 0, "features": {"job": 1}}
        assert "send the text" in refusal(call(cluster.url, "POST", "/v1/updates", [numbered]), 400)
        cluster.client.barrier()

        ways = len(ids) // ROWS
        buckets = [0 if code is None else hash_of(str(code)) % 2**64 % 1000 + 1 for code in ZIPS]
        assert answers(cluster.client, ids) == [[2, 0, 0, 1] * ways, buckets * ways]
        offline = helios.Graph(cluster.graph_path)
        by_columns(offline, ids[:ROWS])
        assert answers(offline, ids[:ROWS]) == [[2, 0, 0, 1], buckets]

        cluster.stop()
        cluster.write_graph(GRAPH.replace('"nurse"]', '"nurse", "cook"]'))
        cluster.start().client.barrier()
        assert answers(cluster.client, ids) == [[2, 3, 0, 1] * ways, buckets * ways]
