"""PageRank samples as PyG data, in the loader, and in exported models."""

import json

import numpy as np
import pytest

from helios import Graph
from helios.errors import Conflict, InvalidInput
from helios.models.loading import open_upload
from helios.models.model import Upload
from tests.offline.graphs import graph_of
from tests.pyg.ranked import RANKED, Shadow, ranked_graph
from tests.pyg.shop import ITEMS, USERS, Sage, gnn, torch

# isort: split
import onnx
from torch_geometric.data import Data

from helios.pyg import Loader, export_onnx

ON_ITEMS = 'category = "int64"'
ON_EDGES = "directed = false"


@pytest.fixture
def graph(tmp_path):
    return ranked_graph(tmp_path)


def messages(data, relation):
    """Each edge as the ID that sends and the ID that receives."""
    senders, receivers = data[relation].edge_index.tolist()
    ids = [data[kind].n_id.tolist() for kind in relation[::2]]
    return sorted((ids[0][a], ids[1][b]) for a, b in zip(senders, receivers, strict=True))


def test_rows_have_their_scores_and_seeds_and_no_edge_joins_two_seeds(graph):
    sample = graph.sample("taste", ["u1", "nobody", "u2", "u1"])
    data = sample.to_pyg()
    assert data.validate()
    assert data["User"].batch_size == 4
    assert data["User"].seed_index.tolist() == data["User"].batch[:4].tolist() == [0, 1, 2, 3]
    for kind, found in sample.vertices.items():
        assert data[kind].score.dtype == torch.float32
        assert (data[kind].score.tolist(), data[kind].batch.tolist()) == (
            found.score.tolist(),
            found.batch.tolist(),
        )
    assert torch.cat(list(data.batch_dict.values())).bincount().tolist() == [9, 1, 9, 9]
    for (sender, _, receiver), (senders, receivers) in data.edge_index_dict.items():
        assert len(senders) and torch.equal(data[sender].batch[senders], data[receiver].batch[receivers])
    assert "score" not in graph.sample("recommend", ["u1"], disjoint=True).to_pyg()


def test_both_directions_are_two_relations_with_each_edge_once(tmp_path):
    graph = graph_of(tmp_path, RANKED)
    graph.add_edges("Pays", list("aabcc"), list("bbcac"), id=list("vwxyz"), time=range(5))
    data = graph.sample("circle", ["a"]).to_pyg()
    paid = [("a", "b"), ("b", "c"), ("c", "a"), ("c", "c")]
    assert len(data.edge_types) == 2
    assert messages(data, ("User", "Pays", "User")) == paid
    assert messages(data, ("User", "rev_Pays", "User")) == sorted(edge[::-1] for edge in paid)
    for edges in data.edge_stores:
        assert dict(zip(edges.e_id, edges.edge_weight.tolist(), strict=True)) == {
            "w": 2,
            "x": 1,
            "y": 1,
            "z": 1,
        }


def test_an_undirected_edge_carries_one_message_each_way(tmp_path):
    text = RANKED.replace('to = "Item"\nfeatures', 'to = "Item"\ndirected = false\nfeatures')
    graph = graph_of(tmp_path, text)
    graph.add_edges("CoPurchase", [1, 2, 2, 3], [2, 1, 3, 3], time=range(4))
    graph.add_edges("Click", ["u"], [1], time=0)
    assert isinstance(graph.sample("near", [1]).to_pyg(), Data)
    data = graph.sample("taste", ["u"]).to_pyg()
    assert {relation: messages(data, relation) for relation in data.edge_types} == {
        ("Item", "Click", "User"): [(1, "u")],
        ("User", "Click", "Item"): [("u", 1)],
        ("Item", "CoPurchase", "Item"): [(1, 2), (2, 1), (2, 3), (3, 2), (3, 3)],
    }


def test_there_are_no_counts_for_trim_to_layer_to_misread(graph):
    for query, seeds in (("near", ITEMS), ("taste", USERS)):
        (batch,) = Loader(graph, query, seeds)
        assert "num_sampled_nodes" not in batch and "num_sampled_edges" not in batch


@pytest.mark.parametrize(
    ("on_items", "on_edges", "name"),
    [(["score"], [], "score_"), (["score", "score_"], [], "score__"), ([], ["score"], "score_")],
)
def test_a_feature_called_score_keeps_its_name(tmp_path, on_items, on_edges, name):
    text = RANKED.replace(ON_ITEMS, ", ".join([ON_ITEMS, *(f'{f} = "int64"' for f in on_items)]))
    if on_edges:
        text = text.replace(ON_EDGES, ON_EDGES + '\nfeatures = { score = "int64" }')
    graph = graph_of(tmp_path, text)
    graph.set_vertices("Item", [1, 2], features={f: [7, 7] for f in ["category", *on_items]}, time=0)
    graph.add_edges("CoPurchase", [1], [2], features={f: [7] for f in on_edges}, time=0)
    for query in ("near", "similar"):
        data = graph.sample(query, [1]).to_pyg()
        assert all(data[feature].tolist() == [7, 7] for feature in on_items + on_edges)
    sample = graph.sample("near", [1])
    assert sample.to_pyg()[name].tolist() == sample.vertices["Item"].score.tolist()
    assert "score" in graph.sample("taste", ["u"]).to_pyg()["User"]


def test_a_pair_with_a_time_sees_the_graph_as_it_was_just_before(tmp_path):
    text = RANKED.replace("partitions = 4", 'time_unit = "us"')
    edges = np.array([[1, 2, 99], [1, 3, 100], [2, 4, 100], [3, 4, 101], [4, 5, 102]])
    graph = graph_of(tmp_path, text)
    graph.add_edges("CoPurchase", *edges.T[:2], time=edges[:, 2])
    (batch,) = Loader(graph, "near", {"a": edges[:, 0], "b": edges[:, 1]}, time=edges[:, 2])
    for row, (*ends, time) in enumerate(edges.tolist()):
        past, earlier = graph_of(tmp_path, text), edges[edges[:, 2] < time]
        past.add_edges("CoPurchase", *earlier.T[:2], time=earlier[:, 2])
        for data, seed in zip(batch.values(), ends, strict=True):
            expected = past.sample("near", [seed]).to_pyg()
            assert torch.equal(data.n_id[data.batch == row], expected.n_id)
            assert torch.equal(data.score[data.batch == row], expected.score)
    assert batch["a"].batch.bincount().tolist() == [1, 2, 2, 4, 4]


def test_an_opened_graph_gives_the_same_batches(graph, tmp_path):
    graph.save(tmp_path / "saved")
    sources = (graph, Graph.open(tmp_path / "saved"))
    (kept,), (opened,) = (Loader(source, "near", ITEMS, time=np.arange(30) * 3) for source in sources)
    assert kept.num_edges and all(torch.equal(kept[key], opened[key]) for key in ("x", "score", "edge_index"))


def served(graph, path, queries):
    return open_upload("m", Upload(path.read_bytes(), queries), graph._schema, graph._plans)


def assert_served_like_pytorch(graph, path, query, known, forward):
    model = served(graph, path, {None: query})
    stranger = known[0] * 2 if isinstance(known[0], str) else 999
    for seeds in (known * 3, known[:1], [stranger], [known[1], known[1], stranger]):
        sample = graph.sample(query, seeds)
        expected = forward(sample.to_pyg()).detach()
        np.testing.assert_allclose(model.run({None: sample}, {})["output"], expected, atol=1e-5)


@pytest.fixture(scope="module")
def shadow(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shadow")
    graph, model = ranked_graph(folder), Shadow()
    export_onnx(model, Loader(graph, "near", ITEMS), folder / "m.onnx")
    return model, folder / "m.onnx"


def test_pooling_by_score_is_served_for_batches_of_any_size(graph, shadow):
    model, path = shadow
    assert_served_like_pytorch(graph, path, "near", ITEMS, model)


class Pooled(torch.nn.Module):
    """Leaves it to PyG to count the seeds."""

    def __init__(self, layers):
        super().__init__()
        self.layers = layers(3, 8, 2, 4)

    def forward(self, x, edge_index, batch, score):
        return gnn.global_mean_pool(self.layers(x * score[:, None], edge_index), batch)


def test_forward_may_ask_for_batch_and_score(graph, tmp_path):
    model = Pooled(gnn.GraphSAGE)
    export_onnx(model, Loader(graph, "near", ITEMS), tmp_path / "m.onnx")
    assert_served_like_pytorch(
        graph, tmp_path / "m.onnx", "near", ITEMS, lambda d: model(d.x, d.edge_index, d.batch, d.score)
    )
    with pytest.raises(InvalidInput, match="needs 'score', which this query's samples do not have"):
        export_onnx(model, Loader(graph, "similar", ITEMS), tmp_path / "m.onnx")


def test_the_tracer_ties_no_pooling_to_one_batch_size(graph, tmp_path):
    pooled, shadow = Pooled(gnn.GAT), Shadow(gnn.GAT)
    forwards = {pooled: lambda d: pooled(d.x, d.edge_index, d.batch, d.score), shadow: shadow}
    for model, forward in forwards.items():
        export_onnx(model, Loader(graph, "near", ITEMS), tmp_path / "m.onnx")
        assert_served_like_pytorch(graph, tmp_path / "m.onnx", "near", ITEMS, forward)


@pytest.mark.parametrize("query", ["circle", "liked"])
def test_a_stock_to_hetero_model_is_served(graph, tmp_path, query):
    loader = Loader(graph, query, USERS)
    model = gnn.to_hetero(Sage(), next(iter(loader)).metadata())
    export_onnx(model, loader, tmp_path / "m.onnx")

    def forward(data):
        return model(data.x_dict, data.edge_index_dict)["User"][: data["User"].batch_size]

    assert_served_like_pytorch(graph, tmp_path / "m.onnx", query, USERS, forward)


def test_a_feature_called_score_that_comes_after_the_export_is_not_taken_for_the_scores(shadow, tmp_path):
    model, path = shadow
    graph = ranked_graph(tmp_path, RANKED.replace(ON_ITEMS, f'{ON_ITEMS}, score = "float32"'))
    graph.set_vertices("Item", ITEMS, features={"score": [50] * 30}, time=1)
    sample = graph.sample("near", ITEMS)
    data = sample.to_pyg({"Item": ["embedding", "category"]})
    data.score = data.score_
    output = served(graph, path, {None: "near"}).run({None: sample}, {})["output"]
    np.testing.assert_allclose(output, model(data).detach(), atol=1e-5)


def test_the_scores_are_not_taken_for_a_feature_called_score_that_has_gone(graph, tmp_path):
    before = ranked_graph(tmp_path, RANKED.replace(ON_ITEMS, f'{ON_ITEMS}, score = "float32"'))
    loader = Loader(before, "near", ITEMS, features={"Item": ["embedding", "category"]})
    export_onnx(Shadow(), loader, tmp_path / "m.onnx")
    with pytest.raises(Conflict, match=r"takes Item\.score as float32, which this graph does not have"):
        served(graph, tmp_path / "m.onnx", {None: "near"})


@pytest.mark.parametrize(
    ("new", "words"),
    [
        ("ppr(7, epsilon=1e-4).by('EdgeWeight')", r"ppr\(6, .* has .*ppr\(7, "),
        ("ppr(6, alpha=0.1500001, epsilon=1e-4).by('EdgeWeight')", "alpha=0.1500001"),
        ("ppr(6).by('EdgeWeight')", "epsilon=1e-06"),
        ("ppr(6, epsilon=1e-4)", "by EdgeWeight.* has .*by Random"),
    ],
)
def test_a_model_is_refused_for_other_parameters(shadow, tmp_path, new, words):
    graph = graph_of(tmp_path, RANKED.replace("ppr(6, epsilon=1e-4).by('EdgeWeight')", new))
    with pytest.raises(Conflict, match=words):
        served(graph, shadow[1], {None: "near"})


def test_a_model_fits_another_spelling_but_not_hops(shadow, tmp_path):
    spelled = RANKED.replace(
        "bothV('CoPurchase').ppr(6, epsilon=1e-4)", "inV('CoPurchase').ppr(6, epsilon=0.0001)"
    )
    graph = graph_of(tmp_path, spelled)
    served(graph, shadow[1], {None: "near"})
    with pytest.raises(Conflict, match=r"ppr\(6.* where 'similar' has .*4 by TopK"):
        served(graph, shadow[1], {None: "similar"})


def test_only_a_model_of_pagerank_names_its_scores(graph, shadow, tmp_path):
    def manifest(path):
        return json.loads(onnx.load(path).metadata_props[-1].value)

    export_onnx(Sage(), Loader(graph, "similar", ITEMS), tmp_path / "m.onnx")
    hops = manifest(tmp_path / "m.onnx")
    assert list(hops["roles"][0]) == ["name", "fingerprint"]
    assert "score_names" in manifest(shadow[1])["roles"][0]


def test_a_walk_query_is_refused_by_loaders_and_models(graph, shadow):
    with pytest.raises(InvalidInput, match=r"'trail' gives walks.*graph\.walks"):
        Loader(graph, {"a": "near", "b": "trail"}, {"a": ITEMS, "b": ITEMS})
    with pytest.raises(InvalidInput, match=r"the model 'm' .* 'trail' gives walks"):
        served(graph, shadow[1], {None: "trail"})
