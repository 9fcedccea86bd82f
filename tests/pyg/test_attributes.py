"""Masks of features and the attributes of added relations, in batches and in exported models."""

import numpy as np
import pytest

from tests.offline.graphs import graph_of
from tests.pyg.shop import ITEMS, TEXT, USERS, gnn, shop_graph, torch
from tests.pyg.test_export import assert_served_like_pytorch, served

# isort: split
from helios.pyg import Loader, export_onnx

CLICKS = ("Item", "rev_Click", "User")


def with_gaps(folder, text=TEXT):
    graph = graph_of(folder, text)
    graph.set_vertices("User", ["a", "b"], features={"age": [0, None]}, time=0)
    graph.add_edges("Click", ["a", "a", "b"], [1, 2, 1], time=[2, 1, 0], features={"dwell": [0, None, None]})
    return graph


def test_a_mask_tells_a_missing_feature_from_zero(tmp_path):
    graph = with_gaps(tmp_path)
    data = graph.sample("clicks", ["a", "b"]).to_pyg({})
    assert (data["User"].age.tolist(), data["User"].age_present.tolist()) == ([0, 0], [True, False])
    assert (data["User"].taste_present.dtype, data["User"].taste_present.shape) == (torch.bool, (2,))
    assert data[CLICKS].dwell_present.tolist() == [True, False, False]
    whole = graph.to_pyg(["rev_Click"])
    assert whole["User"].age_present.tolist() == [True, False]
    assert whole[CLICKS].dwell_present.tolist() == [False, True, False]


def test_a_mask_gives_way_to_features(tmp_path):
    edges = 'directed = false\nfeatures = { category = "int64", x_present = "int64" }'
    graph = graph_of(tmp_path, TEXT.replace("embedding", "x").replace("directed = false", edges))
    graph.set_vertices("Item", [1], features={"x": [[1, 2]]}, time=0)
    graph.add_edges("CoPurchase", [1], [2], features={"category": [4], "x_present": [7]}, time=0)
    data = graph.sample("similar", [1]).to_pyg()
    assert {name: values.tolist() for name, values in data.items() if "present" in name} == {
        "x_present": [7, 7],
        "x_present_": [True, False],
        "x_present_present": [True, True],
        "category_present": [False, False],
        "category_present_": [True, True],
    }


def test_seeds_with_times_have_seed_time_unless_a_feature_has_the_name(tmp_path):
    (batch,) = Loader(with_gaps(tmp_path), "clicks", ["a", "b"], time=[3, 1])
    assert batch["User"].seed_time.tolist() == [3_000_000, 1_000_000]
    graph = graph_of(tmp_path, TEXT.replace("category", "seed_time"))
    (pairs,) = Loader(graph, {"user": "clicks", "item": "similar"}, {"user": ["a"], "item": [1]}, time=[2])
    assert pairs["user"]["User"].seed_time.tolist() == pairs["item"].seed_time_.tolist() == [2_000_000]
    assert pairs["item"].seed_time.tolist() == [0]


def test_an_added_relation_has_every_attribute_of_the_real_ones(tmp_path):
    text = TEXT + "mixed = \"g.V('User').outV('Pays').sample(2).outV('Click').sample(2)\""
    graph = with_gaps(tmp_path, text)
    for data in (graph.sample("mixed", ["a"]).to_pyg(), graph.to_pyg(["rev_Pays", "rev_Click"])):
        added, real = data["self"], {**data["rev_Pays"], **data[CLICKS]}
        assert {"edge_attr", "e_id", "dwell", "dwell_present"} < set(added) == set(real)
        assert (added.edge_attr.shape, added.dwell_present.dtype, len(added.e_id)) == ((0, 1), torch.bool, 0)
        assert data.validate()


class Attends(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = gnn.TransformerConv((-1, -1), 2, edge_dim=1)

    def forward(self, x, edge_index, edge_attr):
        return self.conv(x, edge_index, edge_attr)


def test_to_hetero_passes_edge_attr_to_an_added_relation(tmp_path):
    (batch,) = Loader(shop_graph(tmp_path), "clicks", USERS)
    model = gnn.to_hetero(Attends(), batch.metadata())
    assert model(batch.x_dict, batch.edge_index_dict, batch.edge_attr_dict)["User"].shape == (20, 2)


class CountsSent(torch.nn.Module):
    def forward(self, data):
        users, clicks = data["User"], data[CLICKS]
        sent = torch.zeros_like(users.age).scatter_add(0, clicks.edge_index[1], clicks.dwell_present.float())
        return torch.stack([torch.where(users.age_present, users.age, -1), sent], dim=1)


def test_an_exported_model_reads_masks_also_after_features_have_taken_their_names(tmp_path):
    graph, path = with_gaps(tmp_path), tmp_path / "m.onnx"
    export_onnx(CountsSent(), Loader(graph, "clicks", ["a", "b"]), path)
    later = TEXT.replace('[3]" }', '[3]", age_present = "int64" }')
    later = later.replace('dwell = "float32"', 'dwell = "float32", dwell_present = "float32"')
    for own in (graph, with_gaps(tmp_path, later)):
        model, sample = served(own, path, {None: "clicks"}), own.sample("clicks", ["b", "a"], disjoint=True)
        model.try_out(own._schema, own._plans)
        np.testing.assert_array_equal(model.run({None: sample}, {})["output"], [[-1, 0], [0, 1]])
    assert "age_present_" in sample.to_pyg()["User"]


class Trims(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.sage = gnn.GraphSAGE(3, 4, 2)

    def forward(self, x, edge_index, num_sampled_nodes, num_sampled_edges):
        counts = {
            "num_sampled_nodes_per_hop": num_sampled_nodes,
            "num_sampled_edges_per_hop": num_sampled_edges,
        }
        return self.sage(x, edge_index, **counts)


class TrimsData(Trims):
    def forward(self, data):
        rows = super().forward(data.x, data.edge_index, data.num_sampled_nodes, data.num_sampled_edges)
        return rows[: data.num_sampled_nodes[0]]


@pytest.mark.parametrize("build", [TrimsData, pytest.param(Trims, marks=pytest.mark.soak)])
def test_a_model_that_trims_is_exported_for_batches_of_any_size(tmp_path, build):
    graph, model, path = shop_graph(tmp_path), build(), tmp_path / "m.onnx"
    export_onnx(model, Loader(graph, "similar", ITEMS), path)
    batches = [ITEMS * 3, [5], [999]]
    assert_served_like_pytorch(graph, path, "similar", batches, lambda d: model.sage(d.x, d.edge_index))
