import numpy as np
import pytest

from helios.errors import HeliosError, InvalidInput
from helios.models.loading import open_upload
from helios.models.model import Upload
from tests.offline.graphs import graph_of
from tests.pyg.shop import ITEMS, TEXT, USERS, PairScorer, Sage, gnn, shop_graph, torch

# isort: split
from helios.pyg import Loader, export_onnx


@pytest.fixture
def graph(tmp_path):
    return shop_graph(tmp_path)


def served(graph, path, queries):
    return open_upload("m", Upload(path.read_bytes(), queries), graph._schema, graph._plans)


def assert_served_like_pytorch(graph, path, query, batches, forward):
    model = served(graph, path, {None: query})
    for seeds in batches:
        sample = graph.sample(query, seeds, disjoint=True)
        expected = forward(sample.to_pyg())[: len(seeds)].detach()
        np.testing.assert_allclose(model.run({None: sample}, {})["output"], expected, atol=1e-5)


@pytest.mark.parametrize(
    "build",
    [lambda: gnn.GraphSAGE(3, 8, 2, 4, dropout=0.5), lambda: Sage(aggr="max"), lambda: gnn.GAT(3, 8, 2, 4)],
    ids=["GraphSAGE", "max", "GAT"],
)
def test_stock_models_give_pytorchs_numbers_for_batches_of_any_size(graph, tmp_path, build):
    model = build()
    export_onnx(model, Loader(graph, "similar", ITEMS), tmp_path / "m.onnx")
    assert model.training
    model.eval()
    batches = [ITEMS * 3, [5], [999], [999, 5, 5]]
    assert_served_like_pytorch(
        graph, tmp_path / "m.onnx", "similar", batches, lambda d: model(d.x, d.edge_index)
    )
    assert b"site-packages" not in (tmp_path / "m.onnx").read_bytes()


@pytest.mark.parametrize("query", ["recommend", "clicks", "both"])
def test_a_to_hetero_model_exported_before_any_edge_exists_reads_later_edges(graph, tmp_path, query):
    loader = Loader(graph_of(tmp_path, TEXT), query, USERS)
    model = gnn.to_hetero(Sage(), next(iter(loader)).metadata())
    export_onnx(model, loader, tmp_path / "m.onnx")
    batches = [USERS, ["u3"], ["nobody"], ["nobody", "nemo"]]
    assert_served_like_pytorch(
        graph, tmp_path / "m.onnx", query, batches, lambda d: model(d.x_dict, d.edge_index_dict)["User"]
    )


class Weighted(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = gnn.GraphConv(3, 2)

    def forward(self, x, edge_index, edge_weight):
        return self.conv(x, edge_index, edge_weight)


def test_edge_weights_go_to_a_model_that_requires_them(graph, tmp_path):
    model = Weighted()
    export_onnx(model, Loader(graph, "similar", ITEMS), tmp_path / "m.onnx")
    assert_served_like_pytorch(
        graph, tmp_path / "m.onnx", "similar", [ITEMS], lambda d: model(d.x, d.edge_index, d.edge_weight)
    )


def test_a_pair_model_takes_its_roles_by_name_and_its_inputs(graph, tmp_path):
    model, queries = PairScorer(), {"payer": "payees", "payee": "payers"}
    seeds, amounts = {"payee": USERS[::-1], "payer": USERS}, np.linspace(0, 5, 20)
    loader = Loader(graph, queries, seeds, inputs={"amount": amounts})
    export_onnx(model, loader, tmp_path / "m.onnx")
    (batch,) = loader
    expected = model(batch["payer"], batch["payee"], **batch.inputs)
    runner = served(graph, tmp_path / "m.onnx", queries)
    samples = {role: graph.sample(queries[role], seeds[role], disjoint=True) for role in queries}
    outputs = runner.run(samples, runner.check_inputs({"amount": amounts.tolist()}, 20))
    assert list(outputs) == ["logit", "risk"]
    for name, output in outputs.items():
        np.testing.assert_allclose(output, expected[name].detach(), atol=1e-5)


class Computes(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, data):
        return self.function(data.x)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x: x - x.mean(0), "depends on the other seeds in its batch"),
        (lambda x: x.sum(), "must return a tensor with one row a seed"),
        (lambda x: x / 0, "NaN or infinity"),
        (
            lambda x: x @ torch.ones(7),
            r"fails on the loader.s seeds: .*Item.x has width 3 \(embedding, category",
        ),
        (torch.special.airy_ai, "cannot write its operator special_airy_ai as ONNX; compute"),
        (lambda x: x.double().atan(), "onnxruntime lacks the operator Atan"),
        (lambda x: x + float(torch.onnx.is_in_onnx_export()), "output is 1 away from PyTorch's"),
    ],
)
def test_a_model_that_would_be_served_wrongly_is_refused_and_the_old_file_stays(
    graph, tmp_path, function, words
):
    (tmp_path / "m.onnx").write_bytes(b"old")
    with pytest.raises(InvalidInput, match=words):
        export_onnx(Computes(function), Loader(graph, "similar", ITEMS), tmp_path / "m.onnx")
    assert (tmp_path / "m.onnx").read_bytes() == b"old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["graph.toml", "m.onnx"]


@pytest.fixture(params=["torch.export", "tracer"])
def exporter(request, monkeypatch):
    monkeypatch.setattr("helios.pyg.export.suits_the_tracer", lambda _: request.param == "tracer")


def test_values_that_the_export_never_saw_give_pytorchs_numbers(graph, tmp_path, exporter):
    table = torch.nn.Embedding(4, 1).requires_grad_(False)

    def compute(x):
        own, category = x[:, :1], x[:, 2].long()
        rows = torch.arange(x.size(0))
        parts = [own // 2, own.long() // 2, torch.nn.functional.logsigmoid(own), table(category)]
        return torch.cat([*parts, gnn.MaxAggregation()(own, rows)], 1)

    graph.set_vertices("Item", ITEMS, features={"embedding": np.full((30, 2), 5)}, time=1)
    export_onnx(Computes(compute), Loader(graph, "similar", ITEMS), tmp_path / "m.onnx")
    graph.set_vertices("Item", [1, 2], features={"embedding": [[-3, 0], [-201, 0]]}, time=2)
    assert_served_like_pytorch(graph, tmp_path / "m.onnx", "similar", [[1, 2]], lambda d: compute(d.x))
    graph.set_vertices("Item", [1], features={"category": [-1]}, time=3)
    with pytest.raises(HeliosError, match="out of data bounds"):
        assert_served_like_pytorch(graph, tmp_path / "m.onnx", "similar", [[1]], lambda d: d.x)


def test_a_size_that_became_a_constant_is_refused(graph, tmp_path):
    class Capped(torch.nn.Module):
        def forward(self, data):
            return data.x[: int(data.batch.max()) + 1]

    with pytest.raises(InvalidInput, match=r"for a larger batch, .* kept a size as a constant"):
        export_onnx(Capped(), Loader(graph, "similar", ITEMS), tmp_path / "m.onnx")


def test_a_missing_folder_is_named(graph, tmp_path):
    with pytest.raises(InvalidInput, match=r"cannot write .*nowhere"):
        export_onnx(Sage(), Loader(graph, "similar", ITEMS), tmp_path / "nowhere" / "m.onnx")
