"""`Graph.to_pyg` gives the oracle's whole graph, under the names of a sample's data."""

import random

import numpy as np
import pytest

from helios.errors import InvalidInput
from helios.offline.graph import Graph
from tests.offline.graphs import graph_of
from tests.offline.random_graphs import GRAPH, random_records, write_in_batches
from tests.oracle_whole_graph import WholeGraphOracle
from tests.pyg.bank import MIXED, TEXT, bank_graph
from tests.pyg.shop import torch

# isort: split
from torch_geometric.data import Data, HeteroData

RELATIONS = {
    "Click": [("User", "Click", "Item")],
    "rev_Click": [("Item", "rev_Click", "User")],
    "Like": [("Item", "Like", "Item")],
    "Near": [("Item", "Near", "Item")],
    "Follows": [("User", "Follows", "User")],
    "rev_Follows": [("User", "rev_Follows", "User")],
    "Pays": [("User", "Pays", "User")],
    "rev_Pays": [("User", "rev_Pays", "User")],
    "Owns": [("User", "Owns", "Item"), ("Item", "Owns", "User")],
}
FEATURES = {"User": ["age", "taste"], "Item": ["category"]}


def assert_like_oracle(graph, records, names, as_of):
    oracle = WholeGraphOracle(GRAPH)
    oracle.add_all(record for record in records if as_of is None or record["time"] <= as_of)
    oracle.clock_us = None if as_of is None else as_of * 10**6
    keys = [key for name in names for key in RELATIONS[name]]
    features = {name: own for name, own in FEATURES.items() if any(name in key for key in keys)}
    expected, data = oracle.whole_graph(keys, features), graph.to_pyg(names, features, as_of)
    for name, ids in expected.ids.items():
        store = data if isinstance(data, Data) else data[name]
        assert store.n_id.tolist() == ids
        assert store.x.tolist() == expected.x[name]
    for key, edges in expected.edges.items():
        store = data if isinstance(data, Data) else data[key]
        found = list(zip(*store.edge_index.tolist(), store.edge_weight.tolist(), strict=True))
        assert found == sorted(edges, key=lambda edge: edge[1])
    return sum(map(len, expected.edges.values()))


@pytest.mark.parametrize("seed", range(6))
def test_it_is_the_oracles_graph_between_writes_and_after_reopening(tmp_path, seed):
    rng, graph, records, edges = random.Random(seed), graph_of(tmp_path, GRAPH), [], 0
    for step, count in enumerate([0, 10, 60, 200]):
        more = random_records(10 * seed + step, count)
        write_in_batches(graph, more)
        records += more
        if step == 2:
            graph.save(tmp_path / "saved")
            graph = Graph.open(tmp_path / "saved")
        for as_of in (None, rng.randint(0, 40), rng.randint(30, 70)):
            for names in (list(RELATIONS), rng.sample(list(RELATIONS), 2), [rng.choice(list(RELATIONS))]):
                edges += assert_like_oracle(graph, records, names, as_of)
    assert edges > 300


def test_the_order_of_arrival_changes_nothing(tmp_path):
    records, found = random_records(1, 300), []
    for own in (records, records[::-1]):
        graph = graph_of(tmp_path, GRAPH)
        write_in_batches(graph, own)
        stores = graph.to_pyg().to_dict()
        found.append({(key, name): a.tolist() for key, store in stores.items() for name, a in store.items()})
    assert found[0] == found[1]


def test_it_has_the_names_and_types_of_a_samples_data(tmp_path):
    def layout(data):
        stores = {None: data} if isinstance(data, Data) else dict(data.node_items() + data.edge_items())
        of_seeds = ("batch_size", "seed_index", "num_sampled_nodes", "num_sampled_edges")
        return {
            (key, name): (array.dtype, array.ndim)
            for key, store in stores.items()
            for name, array in store.items()
            if name not in of_seeds or data is whole
        }

    graph = bank_graph(tmp_path)
    for query, seed, relations, kind in [
        ("payers", 1, ["Pays"], Data),
        ("buyers", "s1", ["Buys", "rev_Pays"], HeteroData),
    ]:
        whole = graph.to_pyg(relations)
        assert type(whole) is kind
        assert layout(whole) == layout(graph.sample(query, [seed]).to_pyg())


def test_an_edges_attributes_stay_with_it(tmp_path):
    graph = graph_of(tmp_path, GRAPH)
    graph.add_edges(
        *("Pays", ["c", "a", "a", "b"], ["b", "b", "b", "a"]),
        time=[3, 2, 1, 4],
        weight=[30, 20, 10, 40],
        id=["p3", "p2", "p1", "p4"],
        features={"dwell": [0.75, 0.5, 0.25, 1]},
    )
    data = graph.to_pyg(["Pays"], {"Pays": ["dwell"]})
    assert data.n_id[data.edge_index].tolist() == [["b", "a", "a", "c"], ["a", "b", "b", "b"]]
    assert data.e_id.tolist() == ["p4", "p1", "p2", "p3"]
    assert (data.edge_time_us // 10**6).tolist() == [4, 1, 2, 3]
    assert data.edge_weight.tolist() == [40, 10, 20, 30]
    assert data.dwell.tolist() == data.edge_attr[:, 0].tolist() == [1, 0.25, 0.5, 0.75]
    assert torch.equal(data.x, torch.ones(3, 1))


def test_a_type_that_receives_no_message_gets_an_empty_relation(tmp_path):
    data = bank_graph(tmp_path).to_pyg(MIXED)
    assert [key for key in data.edge_types if key[1] == "self"] == [("Device", "self", "Device")]
    assert data["self"].edge_index.shape == (2, 0)


def test_by_default_every_edge_type_goes_both_ways(tmp_path):
    assert graph_of(tmp_path, GRAPH).to_pyg().edge_types == [key for own in RELATIONS.values() for key in own]


def test_changing_the_data_leaves_the_graph_alone(tmp_path):
    graph = bank_graph(tmp_path)
    before = graph.to_pyg(["Pays"]).clone()
    graph.to_pyg(["Pays"]).apply(torch.Tensor.zero_)
    for name, values in graph.to_pyg(["Pays"]).items():
        np.testing.assert_array_equal(values, before[name])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"relations": ["Pay"]}, "no edge type gives 'Pay'; did you mean 'Pays'"),
        ({"relations": [("User", "Pays", "User")]}, "no edge type gives"),
        ({"relations": ["Pays", "Like", "Pays"]}, "names 'Pays' twice"),
        ({"relations": ["rev_Like"]}, "Like is undirected, so 'Like' already goes both ways"),
        ({"relations": "Pays"}, "must be a list"),
        ({"relations": []}, "at least one"),
        ({"relations": ["Pays"], "features": {"Item": []}}, "the relations have no type 'Item'"),
        ({"features": {"User": ["agee"]}}, "User has no feature 'agee'; did you mean 'age'"),
        ({"features": {"User": ["age", "age"]}}, "names a feature twice"),
        ({"as_of": [1, 2]}, "must be one time"),
        ({"as_of": "soon"}, "as_of"),
    ],
)
def test_bad_arguments_are_named(tmp_path, arguments, message):
    with pytest.raises(InvalidInput, match=message):
        graph_of(tmp_path, GRAPH).to_pyg(**arguments)


def test_a_name_with_two_meanings_is_refused(tmp_path):
    graph = graph_of(tmp_path, TEXT + '[edges.rev_Pays]\nfrom = "Account"\nto = "Account"')
    with pytest.raises(InvalidInput, match="both an edge type and the reverse of another"):
        graph.to_pyg(["rev_Pays"])
