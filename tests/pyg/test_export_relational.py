from functools import partial

import numpy as np
import pytest

from helios.errors import InvalidInput
from tests.offline.graphs import graph_of
from tests.pyg.relational import RELATIONAL, Relational, Transformer
from tests.pyg.shop import USERS, fill, gnn, torch
from tests.pyg.test_export import served

# isort: split
from helios.pyg import Loader, export_onnx

# With one relation empty and another not, with no neighbors at all, and more than were traced.
BATCHES = [["u3"], ["shopper"], ["payer"], ["nobody"], ["nobody", "payer", "u1", "u1"], USERS * 3]


@pytest.fixture(scope="module")
def graph(tmp_path_factory):
    graph = fill(graph_of(tmp_path_factory.mktemp("relational"), RELATIONAL))
    graph.add_edges("Click", ["shopper"], [77], time=0)
    graph.add_edges("Pays", ["payer"], ["u2"], time=0, id=["p"])
    return graph


def soak(*values, id):
    return pytest.param(*values, id=id, marks=pytest.mark.soak)


@pytest.mark.parametrize(
    ("build", "query", "has_edges"),
    [
        pytest.param(Transformer, "around", True, id="HGT"),
        pytest.param(partial(Transformer, heads=1), "clicks", False, id="HGT before any edge"),
        pytest.param(Relational, "around", True, id="R-GCN"),
        pytest.param(partial(Relational, num_bases=2), "recommend", False, id="R-GCN before any edge"),
        soak(Transformer, "recommend", True, id="HGT of a chain"),
        soak(Transformer, "both", True, id="HGT of one vertex type"),
        soak(partial(Relational, num_blocks=2), "around", True, id="blocks"),
        soak(partial(Relational, aggr="max"), "around", True, id="max"),
        soak(partial(Relational, conv=gnn.FastRGCNConv), "around", True, id="FastRGCNConv"),
        soak(partial(Relational, conv=gnn.RGATConv), "around", True, id="RGATConv"),
    ],
)
def test_models_of_several_relations_are_served_like_pytorch(graph, tmp_path, build, query, has_edges):
    torch.manual_seed(0)
    loader = Loader(graph if has_edges else graph_of(tmp_path, RELATIONAL), query, USERS[:5])
    model = build(next(iter(loader)).metadata()).eval()
    export_onnx(model, loader, tmp_path / "m.onnx")
    runner = served(graph, tmp_path / "m.onnx", {None: query})
    for seeds in BATCHES:
        sample = graph.sample(query, seeds, disjoint=True)
        data = sample.to_pyg()
        expected = model(data) if isinstance(model, Relational) else model(data.x_dict, data.edge_index_dict)
        found = runner.run({None: sample}, {})["output"]
        np.testing.assert_allclose(found, expected[: len(seeds)].detach(), atol=1e-5)


def test_hgt_with_its_relations_in_another_order_than_the_batch_is_refused(graph, tmp_path):
    loader = Loader(graph, "around", USERS)
    vertices, relations = next(iter(loader)).metadata()
    forward = gnn.HeteroLinear.forward
    with pytest.raises(InvalidInput, match=r"another order than a batch; pass batch\.metadata\(\)"):
        export_onnx(Transformer((vertices, relations[::-1])), loader, tmp_path / "m.onnx")
    assert gnn.HeteroLinear.forward is forward
