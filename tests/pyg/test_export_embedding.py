"""What `export_embedding` writes. test_embedding_refusals.py has what it does not."""

import copy
import io
import pickle

import numpy as np
import pytest

from helios.errors import InvalidInput, NewerFormat
from helios.models.program import Stage
from helios.models.whole_graph import WholeGraphModel
from tests.embeddings import zoo
from tests.embeddings.zoo import Stack, functional, gnn, nn, torch
from tests.offline.graphs import graph_of
from tests.pyg.bank import MIXED, TEXT, Around, bank_graph

# isort: split
from torch_geometric import transforms
from torch_geometric.data import Data, HeteroData
from torch_geometric.utils import dropout_edge

from helios.pyg import export_embedding
from helios.pyg.embedding import convs, plain
from helios.pyg.embedding.subject import Tensors
from helios.pyg.whole import origin_of


@pytest.fixture(scope="module")
def graph(tmp_path_factory):
    return bank_graph(tmp_path_factory.mktemp("bank"))


@pytest.fixture(scope="module")
def later(tmp_path_factory):
    """A graph that no export has seen."""
    return bank_graph(tmp_path_factory.mktemp("later"), seed=1, accounts=50)


@pytest.fixture
def export(tmp_path):
    def exported(model, data):
        export_embedding(model, data, tmp_path / "model.onnx")
        return WholeGraphModel((tmp_path / "model.onnx").read_bytes())

    torch.manual_seed(0)
    return exported


def assert_like_pytorch(exported, model, data):
    origin, arguments = origin_of(data), zoo.arguments_of(data)
    if isinstance(data, Data):
        keys = ("Account", *[origin.relations[0][0]] * 2)
        tensors = Tensors(*({key: own.clone()} for key, own in zip(keys, arguments, strict=True)))
    else:
        tensors = Tensors(*arguments)
    found = plain.outputs_of(exported, origin, tensors, 16)
    expected = zoo.called(model.eval(), *arguments)
    expected = expected if isinstance(expected, dict) else {"Account": expected}
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values.reshape(len(values), -1), atol=1e-4, rtol=1e-4)


def steps_of(exported):
    program = exported.program
    return " ".join(
        ("stage" if isinstance(step, Stage) else step.kind)
        + str([program.values[name].width for name in step.outputs])
        for step in program.steps
    )


@pytest.mark.parametrize("name", zoo.NAMES)
def test_every_supported_model_holds_on_another_graph(graph, later, export, name):
    relations = ["Pays"] if name in zoo.HOMOGENEOUS else MIXED
    model = zoo.built(name, graph.to_pyg(relations))
    exported = export(model, graph.to_pyg(relations))
    exported.program.check_fit(graph._schema)
    assert_like_pytorch(exported, model, later.to_pyg(relations))


def _writes_a_column(self, h):
    out = torch.zeros(h.size(0), 3, device=h.device)
    out[:, 1] = h[:, 0]
    return out


@pytest.mark.parametrize(
    ("after", "layers"),
    [
        (lambda self, h: self.norm(h), {"norm": gnn.LayerNorm(4, mode="node")}),
        (lambda self, h: self.norm(h), {"norm": gnn.BatchNorm(4, allow_single_element=True)}),
        (lambda self, h: self.norm(h), {"norm": nn.GroupNorm(2, 4)}),
        (lambda self, h: self.norm(h), {"norm": nn.RMSNorm(4)}),
        (lambda self, h: self.cell(h, h), {"cell": nn.GRUCell(4, 4)}),
        (lambda self, h: self.pairs(h.view(-1, 2)).view(h.size(0), -1), {"pairs": nn.Linear(2, 3)}),
        (
            lambda self, h: self.head(h).squeeze(),
            {"head": nn.utils.parametrizations.weight_norm(nn.Linear(4, 1))},
        ),
        (lambda self, h: functional.mish(h).softmax(1)[:, 1], {}),
        (lambda self, h: h.argmax(1), {}),
        (lambda self, h: h[: h.size(0)].float(), {}),
        (_writes_a_column, {}),
    ],
)
def test_layers_on_single_vertices(graph, later, export, after, layers):
    model = Around(after=after, **layers)
    assert_like_pytorch(export(model, graph.to_pyg(["Pays"])), model, later.to_pyg(["Pays"]))


class Renamed(gnn.SAGEConv):
    def __init__(self):
        super().__init__(4, 4, aggr="max")


@pytest.mark.parametrize(
    ("before", "layers"),
    [
        (lambda self, x, edges: (self.ages(x[:, 0].long()) + x, edges), {"ages": nn.Embedding(3, 4)}),
        (lambda self, x, edges: (x, dropout_edge(edges, training=self.training)[0]), {}),
        (lambda self, x, edges: (x.mul_(2), edges.to(x.device).long()), {}),
        (lambda self, x, edges: (x, edges), {"conv": Renamed()}),
    ],
)
def test_what_may_come_before_a_conv(graph, later, export, before, layers):
    model, data = Around(before=before, **layers), graph.to_pyg(["Pays"])
    assert_like_pytorch(export(model, data), model, later.to_pyg(["Pays"]))
    assert torch.equal(data.x, graph.to_pyg(["Pays"]).x)


def test_weights_are_passed_only_if_forward_requires_them(graph, export):
    data, conv = graph.to_pyg(["Pays"]), gnn.GraphConv(4, 2)
    weighted = gnn.Sequential("x, edge_index, edge_weight", [(conv, "x, edge_index, edge_weight -> x")])
    assert [each.weighted for each in export(conv, data).program.aggregates] == [False]
    assert [each.weighted for each in export(weighted, data).program.aggregates] == [True]


@pytest.mark.parametrize(
    ("model", "steps"),
    [
        (gnn.GraphSAGE(4, 64, 2), "mean[4] stage[64] mean[64] stage[64]"),
        (gnn.GraphSAGE(4, 64, 2, 40, norm="batch_norm", jk="cat"), "mean[4] stage[64] mean[64] stage[40]"),
        (gnn.GraphSAGE(4, 64, 2, 1), "mean[4] stage[1, 1] mean[1] stage[1]"),
        (gnn.GraphSAGE(4, 64, 2, 1, aggr="max"), "max[4] stage[64] max[64] stage[1]"),
        (gnn.GCN(4, 64, 2, 2), "stage[1] sum[1] stage[4] sum[4] stage[2] sum[2] stage[2]"),
        (Around(before=lambda self, x, e: (x + self.other(x.float(), e), e), other=gnn.SAGEConv(4, 4)),
         "mean[4] stage[4] mean[4] stage[4]"),
        (Around(before=lambda self, x, e: (self.a(x, e) * self.b(x, e), e), a=gnn.SAGEConv(4, 4), b=gnn.SAGEConv(4, 4)),
         "mean[4] stage[4] mean[4] stage[4]"),
    ],
)  # fmt: skip
def test_only_messages_and_outputs_are_stored(graph, export, model, steps):
    exported = export(model, graph.to_pyg(["Pays"]))
    assert steps_of(exported) == steps
    assert len(exported.program.values) == 1 + sum(len(step.outputs) for step in exported.program.steps)


class OneType(nn.Module):
    def __init__(self, data, pick):
        super().__init__()
        self.body, self.pick = gnn.to_hetero(Stack(gnn.SAGEConv((-1, -1), 2)), data.metadata()), pick

    def forward(self, x_dict, edge_index_dict):
        return self.pick(x_dict, self.body(x_dict, edge_index_dict))


def test_a_lone_tensor_gets_its_type_and_what_it_does_not_need_is_pruned(graph, export):
    data = graph.to_pyg(MIXED)
    model = OneType(data, lambda x, out: out["Shop"])
    model(data.x_dict, data.edge_index_dict)
    exported = export(model, data)
    assert (steps_of(exported), list(exported.program.outputs)) == ("mean[4] stage[2]", ["Shop"])
    assert len(exported.program.relations) == len(MIXED)
    model.pick = lambda x, out: x["Device"]
    assert steps_of(export(model, data)) == "stage[1]"
    model.pick = lambda x, out: {"Shop": out["Account"]}
    with pytest.raises(InvalidInput, match="does not have one row for each Shop"):
        export(model, data)


def test_the_file_records_the_chosen_features_in_order(graph, export):
    data = graph.to_pyg(["Buys"], {"Account": ["profile", "age"]})
    program = export(zoo.built("to_hetero_sage", data), data).program
    assert list(program.features["Account"].items()) == [("profile", "float32[3]"), ("age", "int64")]
    assert program.features["Shop"] == {}


def test_an_empty_graph_will_do(tmp_path, later, export):
    data = graph_of(tmp_path, TEXT).to_pyg(["Pays"])
    model = zoo.built("gcn_weighted", data)
    assert_like_pytorch(export(model, data), model, later.to_pyg(["Pays"]))


def test_a_hub_is_not_refused_for_float32s_own_rounding(tmp_path, export):
    graph, ids = graph_of(tmp_path, TEXT), np.arange(100_000)
    graph.add_edges("Buys", ids % 2, ["s"] * len(ids), time=ids)
    graph.set_vertices("Account", [0, 1], time=0, features={"profile": np.full((2, 3), 0.1)})
    data = graph.to_pyg(["Buys"])
    export(gnn.HeteroConv({("Account", "Buys", "Shop"): gnn.GraphConv((4, 1), 2)}), data)


def test_the_model_is_left_as_it_was_and_its_cache_is_not_exported(graph, later, export):
    data, model = graph.to_pyg(["Pays"]), gnn.GCN(4, 5, 2, cached=True, norm="batch_norm").double()
    model.last = model(data.x.double(), data.edge_index)
    model.norms.eval()
    state, cache, draws = (
        copy.deepcopy(model.state_dict()),
        model.convs[0]._cached_edge_index,
        torch.get_rng_state(),
    )
    exported = export(model, data)
    assert (model.training, model.norms.training, model.convs[0].cached) == (True, False, True)
    assert model.convs[0]._cached_edge_index is cache and torch.equal(torch.get_rng_state(), draws)
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert all(parameter.requires_grad for parameter in model.parameters())
    fresh = gnn.GCN(4, 5, 2, norm="batch_norm")
    fresh.load_state_dict(state)
    assert_like_pytorch(exported, fresh, later.to_pyg(["Pays"]))


def test_the_file_names_no_path(graph, export, tmp_path):
    data = graph.to_pyg(["Pays"])
    export(zoo.built("skips_and_head", data), data)
    assert b".py" not in (tmp_path / "model.onnx").read_bytes()


@pytest.mark.parametrize(("relations", "name"), [(["Pays"], "gcn_weighted"), (MIXED, "to_hetero_sage")])
def test_the_data_may_be_moved_copied_saved_and_labelled(graph, export, relations, name):
    data = graph.to_pyg(relations)
    model, file = zoo.built(name, data), io.BytesIO()
    torch.save(pickle.loads(pickle.dumps(copy.copy(data).to("cpu").clone())), file)
    data = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    accounts = data["Account"] if isinstance(data, HeteroData) else data
    accounts.y, accounts.x = torch.zeros(accounts.num_nodes), accounts.x.double()
    with torch.inference_mode():
        export(model, transforms.RandomNodeSplit(num_val=2, num_test=2)(data))


def _changed(name, change):
    def transform(data):
        data[name] = change(data[name])
        return data

    return transform


@pytest.mark.parametrize(
    ("relations", "transform", "message"),
    [
        (["Pays"], transforms.NormalizeFeatures(), "Account.x was changed after to_pyg"),
        (["Pays"], _changed("x", lambda x: None), "Account.x was changed"),
        (["Pays"], transforms.ToUndirected(), "Account.Pays.Account.edge_index was changed"),
        (["Pays"], transforms.AddSelfLoops(), "edge_index was changed"),
        (["Pays"], _changed("edge_weight", torch.log1p), "edge_weight was changed"),
        (["Pays"], lambda data: Data(data.x, data.edge_index), "must come from Graph.to_pyg"),
        (["Pays"], lambda data: data.x, "must come from Graph.to_pyg"),
        (["Buys"], transforms.ToUndirected(), "rev_Buys.* was added to the data or removed"),
        (MIXED, transforms.NormalizeFeatures(), "Account.x was changed"),
    ],
)
def test_data_that_the_service_would_not_have_is_refused(graph, export, relations, transform, message):
    with pytest.raises(InvalidInput, match=message):
        export(zoo.WeightedStack(gnn.GraphConv(4, 2)), transform(graph.to_pyg(relations)))


def _assigns_within_a_slice(x):
    """On one line, the exporter takes the two indexings for one."""
    part = torch.cat([x, x, x], dim=1)[:, :2]; part[:, 0] = part[:, 0].relu()  # noqa: E702  # fmt: skip
    return part


def _changes_a_column_beside_a_view(x):
    both = torch.cat([x, x], dim=1)
    both[:, 1] *= both[:, 1].sign()
    first, second = both[:, 0], both[:, 1]
    return first.relu_() + second


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x // 7,
        lambda x: x.long() // 7,
        lambda x: 7 // (x + 0.25),
        lambda x: x.clone().__ifloordiv__(7),
        functional.logsigmoid,
        lambda x: nn.Sigmoid()(x / 5).log(),
        lambda x: x.any(1),
        _assigns_within_a_slice,
        _changes_a_column_beside_a_view,
    ],
)
def test_functions_hold_for_negative_values_that_the_data_lacks(tmp_path, export, function):
    class OnFeatures(nn.Module):
        def forward(self, x, edge_index):
            return function(x)

    text = '[graph]\nname = "g"\n[vertices.Account]\nfeatures = { sum = "float32" }\n'
    graph = graph_of(tmp_path, text + '[edges.Pays]\nfrom = "Account"\nto = "Account"\n')
    graph.set_vertices("Account", [1, 2], features={"sum": [1.5, 9]}, time=0)
    exported = export(OnFeatures(), graph.to_pyg(["Pays"]))
    graph.set_vertices("Account", [3, 4, 5], features={"sum": [-1, -17, -200]}, time=0)
    assert_like_pytorch(exported, OnFeatures(), graph.to_pyg(["Pays"]))


def test_a_samples_data_and_a_later_releases_are_refused(graph, export):
    with pytest.raises(InvalidInput, match="use export_onnx"):
        export(Around(), graph.sample("payers", [1]).to_pyg())
    data = graph.to_pyg(["Pays"])
    data._helios_origin = data._helios_origin.replace('"format":1', '"format":2')
    with pytest.raises(NewerFormat):
        export(Around(), data)


def test_a_fault_that_the_data_hides_shows_on_the_generated_graph(tmp_path, export, monkeypatch):
    """As if a later PyG treated self-loops in another way. The old file stays."""
    graph = graph_of(tmp_path, TEXT)
    graph.add_edges("Pays", [1, 2], [2, 3], time=0)
    data, model = graph.to_pyg(["Pays"]), gnn.GCN(4, 3, 1)
    export(model, data)
    before, normalized = (tmp_path / "model.onnx").read_bytes(), convs._normalized_sum

    def counting_loops(conv, edges, *others):
        aggregate = edges.aggregate
        edges.aggregate = lambda kind, message, weighted, _: aggregate(kind, message, weighted)
        return normalized(conv, edges, *others)

    monkeypatch.setattr(convs, "_normalized_sum", counting_loops)
    with pytest.raises(InvalidInput, match=r"on a generated graph, .* away from PyTorch's"):
        export(model, data)
    assert (tmp_path / "model.onnx").read_bytes() == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["graph.toml", "model.onnx"]


def test_bad_arguments(graph, tmp_path):
    data = graph.to_pyg(["Pays"])
    with pytest.raises(InvalidInput, match="cannot write"):
        export_embedding(Around(), data, tmp_path / "missing" / "model.onnx")
    for model, path in [(data, tmp_path / "model.onnx"), (Around(), None)]:
        with pytest.raises(InvalidInput, match=r"takes a torch\.nn\.Module"):
            export_embedding(model, data, path)
