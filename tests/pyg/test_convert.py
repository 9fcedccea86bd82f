import pytest

from helios.errors import InvalidInput
from tests.offline.graphs import graph_of
from tests.pyg.shop import TEXT, USERS, gnn, shop_graph, torch

# isort: split
from torch_geometric.data import Data


def test_a_message_crosses_a_one_way_edge_toward_the_seed_only(tmp_path):
    graph = graph_of(tmp_path, TEXT)
    graph.set_vertices("User", ["ann", "bob"], features={"age": [1, 10]}, time=0)
    graph.add_edges("Pays", ["ann"], ["bob"], id=["p"], time=0)

    def received(query, seed):
        data = graph.sample(query, [seed]).to_pyg({"User": ["age"]})
        assert isinstance(data, Data)
        return gnn.SimpleConv()(data.x, data.edge_index)[:, 0].tolist()

    assert (received("payees", "ann"), received("payers", "ann")) == ([10, 0], [0])
    assert (received("payees", "bob"), received("payers", "bob")) == ([0], [1, 0])
    data = graph.sample("both", ["ann"]).to_pyg()
    assert data["User"].n_id.tolist() == ["ann", "bob"]
    assert data["User", "rev_Pays", "User"].edge_index.tolist() == [[1], [0]]
    assert data["User", "Pays", "User"].edge_index.shape == (2, 0)


def test_every_relation_is_there_and_a_type_without_messages_gets_its_own(tmp_path):
    graph = graph_of(tmp_path, TEXT)
    clicks = ("Item", "rev_Click", "User")
    assert graph.sample("recommend", ["u"]).to_pyg().edge_types == [clicks, ("Item", "CoPurchase", "Item")]
    assert graph.sample("clicks", ["u"]).to_pyg().edge_types == [clicks, ("Item", "self", "Item")]


def test_x_is_the_named_features_in_order_and_each_keeps_its_name_and_type(tmp_path):
    graph = graph_of(tmp_path, TEXT)
    graph.set_vertices("User", ["u"], features={"age": [9], "taste": [[1, 2, 3]]}, time=0)
    graph.set_vertices("Item", [7], features={"category": [2**60 + 1]}, time=0)
    graph.add_edges("Click", ["u"], [7], time=5, weight=2, features={"dwell": [3]})
    sample = graph.sample("clicks", ["u"])
    assert sample.to_pyg()["User"].x.tolist() == [[9, 1, 2, 3]]
    assert sample.to_pyg()["rev_Click"].edge_attr.tolist() == [[3]]
    data = sample.to_pyg({"User": ["taste", "age"]})
    assert (data["User"].x.tolist(), data["User"].x.dtype) == ([[1, 2, 3, 9]], torch.float32)
    assert (data["Item"].x.tolist(), data["Item"].category.tolist()) == ([[1]], [2**60 + 1])
    assert data["User"].taste.dtype == torch.float16
    edges = data["rev_Click"]
    assert [edges[key].tolist() for key in ("edge_weight", "edge_time_us", "dwell")] == [
        [2],
        [5_000_000],
        [3],
    ]
    assert "edge_attr" not in edges


def test_features_whose_names_are_taken_get_an_underscore(tmp_path):
    text = TEXT.replace("embedding", "x").replace(
        "directed = false", 'directed = false\nfeatures = { category = "int64" }'
    )
    graph = graph_of(tmp_path, text)
    graph.set_vertices("Item", [1], features={"x": [[1, 2]], "category": [3]}, time=0)
    graph.add_edges("CoPurchase", [1], [1], features={"category": [4]}, time=0)
    data = graph.sample("similar", [1]).to_pyg()
    assert (data.x.tolist(), data.x_.tolist()) == ([[1, 2, 3]], [[1, 2]])
    assert (data.category.tolist(), data.category_.tolist()) == ([3], [4])


@pytest.mark.parametrize(("disjoint", "seed_rows"), [(False, [0, 1, 0]), (True, [0, 1, 2])])
def test_seeds_come_first_and_the_counts_follow_the_depths(tmp_path, disjoint, seed_rows):
    sample = shop_graph(tmp_path).sample("recommend", [*USERS[:2], USERS[0]], disjoint=disjoint)
    data = sample.to_pyg().to("cpu")
    assert data.validate()
    assert data["User"].seed_index.tolist() == seed_rows
    assert data["User"].num_sampled_nodes == [data["User"].batch_size, 0, 0] == [max(seed_rows) + 1, 0, 0]
    clicked = len(set(sample.hops[0].neighbor))
    assert data["Item"].num_sampled_nodes == [0, clicked, data["Item"].num_nodes - clicked]
    assert data["CoPurchase"].num_sampled_edges == [0, len(sample.hops[1].center)]
    assert ("batch" in data["Item"]) == disjoint


@pytest.mark.parametrize(
    ("features", "words"),
    [
        ({"Usr": []}, "did you mean 'User'"),
        ({"User": ["ages"]}, "did you mean 'age'"),
        ({"User": "age"}, "must be a list"),
        (["age"], "must map each type"),
    ],
)
def test_bad_features_are_named(tmp_path, features, words):
    with pytest.raises(InvalidInput, match=words):
        graph_of(tmp_path, TEXT).sample("clicks", ["u"]).to_pyg(features)
