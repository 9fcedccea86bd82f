"""Small writes to types with wide features, under a memory cap that padding them out would pass many times over."""

import json
from contextlib import closing

import numpy as np
import pytest

from helios.cluster import topics
from helios.graph_file import read_graph_file
from helios.log.interface import Address
from helios.process.storage import open_log
from tests.cluster import Cluster
from tests.failures.scene import http

WIDTH, COUNT = 32_000, 40_000
GRAPH = f"""
[graph]
name = "wide"
partitions = 2
[vertices]
U = {{ features = {{ emb = "float32[{WIDTH}]", age = "float32" }} }}
[edges]
Kept = {{ from = "U", to = "U", features = {{ emb = "float32[{WIDTH}]" }} }}
Expiring = {{ from = "U", to = "U", ttl = "1d", features = {{ emb = "float32[{WIDTH}]" }} }}
State = {{ from = "U", to = "U", kind = "state", features = {{ emb = "float32[{WIDTH}]" }} }}
[queries]
State = "g.V('U').outV('State').sample(5).by('EdgeWeight')"
Kept = "g.V('U').outV('Kept').sample(5).by('EdgeWeight')"
Expiring = "g.V('U').outV('Expiring').sample(5).by('EdgeWeight')"
"""
ONES = {"emb": [1] * WIDTH}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("wide"), GRAPH, memory_mb=2000) as running:
        yield running


def by_http(cluster, records):
    body = "\n".join(map(json.dumps, records))
    assert http("POST", f"{cluster.url}/v1/updates", body=body).json() == {"accepted": len(records)}


def by_the_topic(cluster, records):
    with closing(open_log(read_graph_file(cluster.graph_path), cluster.data_dir, None, "test")) as log:
        log.append([(Address(topics.UPDATES, 0), json.dumps(record).encode()) for record in records])


def settled(cluster):
    cluster.client.barrier(timeout_s=100)
    assert "ended with" not in cluster.output and not cluster.client.status()["problems"]
    return cluster.client


@pytest.mark.parametrize("send", [by_http, by_the_topic])
@pytest.mark.parametrize("edge", ["Kept", "Expiring"])
def test_edges_that_leave_a_wide_feature_out_cost_little_even_beside_one_that_has_it(cluster, edge, send):
    first = COUNT * (send is by_http)
    records = [{"edge": edge, "src": first + number, "dst": -1} for number in range(COUNT)]
    send(cluster, [{"edge": edge, "src": first, "dst": -2, "features": ONES}, *records])
    sample = settled(cluster).sample(edge, [first, first + COUNT - 1])
    neighbors = sample.vertices["U"].id[sample.hops[0].neighbor].tolist()
    sums = sample.hops[0].features["emb"].sum(axis=1).tolist()
    assert sorted(zip(neighbors, sums, strict=True)) == [(-2, WIDTH), (-1, 0), (-1, 0)]


@pytest.mark.parametrize("send", [by_http, by_the_topic])
def test_vertices_that_set_only_a_narrow_feature_cost_little(cluster, send):
    first = COUNT * (send is by_http)
    records = [{"vertex": "U", "id": first + number, "features": {"age": 3}} for number in range(COUNT)]
    send(cluster, [{"vertex": "U", "id": first, "features": ONES}, *records])
    vertices = settled(cluster).sample("Kept", [first, first + COUNT - 1]).vertices["U"]
    assert vertices.features["age"][:2].tolist() == [3, 3]
    assert vertices.features["emb"][:2].sum(axis=1).tolist() == [WIDTH, 0]
    assert vertices.present["emb"][:2].tolist() == [True, False]


@pytest.mark.parametrize("edge", ["Kept", "Expiring", "State"])
def test_a_hub_with_one_wide_edge_keeps_its_many_narrow_ones_narrow(cluster, edge):
    cluster.client.add_edges(edge, np.full(COUNT, -5), np.arange(COUNT))
    cluster.client.add_edges(edge, [-5], [0], weight=1e30, features={"emb": np.ones((1, WIDTH))})
    cluster.client.add_edges(edge, np.full(COUNT, -5), COUNT + np.arange(COUNT))
    sums = settled(cluster).sample(edge, [-5]).hops[0].features["emb"].sum(axis=1)
    assert sums.tolist() == [WIDTH, 0, 0, 0, 0]
