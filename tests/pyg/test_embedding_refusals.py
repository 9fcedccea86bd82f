"""`export_embedding` refuses what the service could not compute, and says where in the model it is."""

import re

import pytest

from helios.errors import InvalidInput
from tests.embeddings.zoo import Stack, WeightedStack, functional, gnn, nn, torch
from tests.pyg.bank import MIXED, Around, bank_graph

# isort: split
from torch_geometric.utils import add_self_loops, degree

from helios.pyg import export_embedding

ACCOUNTS = 33


@pytest.fixture(scope="module")
def graph(tmp_path_factory):
    return bank_graph(tmp_path_factory.mktemp("bank"))


@pytest.fixture
def refused(graph, tmp_path):
    def check(model, message, relations=("Pays",)):
        with pytest.raises(InvalidInput, match=".*".join(map(re.escape, message.split("…")))):
            export_embedding(model, graph.to_pyg(relations), tmp_path / "model.onnx")
        assert not list(tmp_path.iterdir())

    torch.manual_seed(0)
    return check


class Doubling(gnn.SAGEConv):
    def message(self, x_j):
        return 2 * x_j


class Propagating(gnn.GraphConv):
    def propagate(self, edge_index, **arguments):
        return 2 * super().propagate(edge_index, **arguments)


def _hooked():
    conv = gnn.SAGEConv(4, 4)
    conv.register_message_forward_hook(lambda conv, inputs, output: 2 * output)
    return conv


@pytest.mark.parametrize(
    ("conv", "message"),
    [
        (
            lambda: gnn.GATv2Conv(4, 4),
            "GATv2Conv at model.convs.1: the layers that can pass messages are SAGEConv",
        ),
        (lambda: gnn.APPNP(2, 0.1), "APPNP at model.convs.1: the layers that"),
        (lambda: Doubling(4, 4), "Doubling at model.convs.1: it overrides SAGEConv.message"),
        (lambda: Propagating(4, 4), "it overrides GraphConv.propagate"),
        (_hooked, "SAGEConv at model.convs.1: it has hooks"),
        (lambda: gnn.SAGEConv(4, 4, "lstm"), "SAGEConv at model.convs.1: it aggregates by LSTMAggregation"),
        (lambda: gnn.SAGEConv(4, 4, ["mean", "max"]), "it aggregates by MultiAggregation"),
        (lambda: gnn.GCNConv(4, 4, aggr="mean"), "by MeanAggregation, and can be exported only with sum"),
        (lambda: gnn.GraphConv(4, 4, flow="target_to_source"), "GraphConv at model.convs.1: it has flow="),
        (lambda: gnn.GCNConv(-1, 4), "Linear at model.convs.1.lin: it is lazy and has never run"),
    ],
)
def test_convs(refused, conv, message):
    refused(Stack(gnn.SAGEConv(4, 4), conv()), message)


@pytest.mark.parametrize(
    "norm",
    [
        gnn.LayerNorm(4),
        gnn.GraphNorm(4),
        gnn.PairNorm(),
        gnn.InstanceNorm(4),
        gnn.GraphSizeNorm(),
        gnn.MeanSubtractionNorm(),
        gnn.MeanAggregation(),
        nn.BatchNorm1d(4, track_running_stats=False),
        nn.Softmax(dim=0),
        nn.GRU(4, 4),
    ],
    ids=lambda norm: type(norm).__name__,
)
def test_layers_that_mix_rows(refused, norm):
    refused(
        Around(after=lambda self, h: self.norm(h), norm=norm),
        f"{type(norm).__name__} at model.norm: its call of",
    )


@pytest.mark.parametrize(
    ("after", "message"),
    [
        (lambda self, h: gnn.global_mean_pool(h, None), "its call of mean mixes the rows"),
        (
            lambda self, h: h / h.abs().max().clamp(min=1e3),
            "its call of max mixes the rows",
        ),  # no number shows it
        (lambda self, h: h @ h.T @ h, "its call of matmul mixes the rows"),
        (lambda self, h: h.cumsum(0), "its call of cumsum mixes the rows"),
        (lambda self, h: h.flip(0), "its call of flip mixes the rows"),
        (lambda self, h: h / h.size(0), "depends on their number"),
        (lambda self, h: h[:1000], "picks rows by their number"),
        (lambda self, h: h if len(h) > 10 else -h, "depends on the number of vertices"),
        (lambda self, h: h + torch.arange(len(h))[:, None], "arange depends on a vertex's row number"),
        (lambda self, h: functional.dropout(h), "dropout is random in evaluation mode"),
        (lambda self, h: torch.from_numpy(h.numpy()), "numpy takes values out of PyTorch"),
        (lambda self, h: (h, h), "must return a vector or a matrix"),
        (lambda self, h: h.view(-1, 2, 2), "must return a vector or a matrix"),
        (lambda self, h: h.view(-1), "does not have one row for each vertex"),
        (lambda self, h: {"scores": h}, "a dict of those by vertex type"),
    ],
)
def test_operations(refused, after, message):
    refused(Around(after=after), f"cannot export the model's forward: …{message}")


@pytest.mark.parametrize(
    ("after", "message"),
    [
        (
            lambda self, h: h + self.table(torch.arange(len(h))),
            "Embedding at model.table: …by their row number",
        ),
        (lambda self, h: h + self.table.weight, "it fails on a graph of another size"),
        (lambda self, h: h + self.zeros, "another size…model.zeros has a row for each vertex"),
        (lambda self, h: h + self.zeros[: h.size(0)], "takes rows from a table of a fixed size"),
        (lambda self, h: h + torch.zeros(len(h), 4), "len(x) becomes a constant"),
        (lambda self, h: torch.ones(len(h), 4), "len(x) becomes a constant"),
        (lambda self, h: h if len(h) < ACCOUNTS else -h, "on the data, …away from PyTorch's"),
    ],
)
def test_constants_of_the_graphs_size(refused, after, message):
    refused(Around(after=after, table=nn.Embedding(ACCOUNTS, 4), zeros=torch.zeros(ACCOUNTS, 4)), message)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h: h.view(-1, 2, 2).clamp_(max=1e6), "changed in place through another"),
        (lambda h: h.data.clamp_(max=1e6), "changed in place through another"),
        (lambda h: h[:, :2].clamp_(min=-1e6).clamp_(max=1e6), "changed in place through another"),
        (lambda h: h.__setitem__(h > 1e6, 0), "changed in place through another"),
        (lambda h: h.__setitem__((slice(None), None, 1), h[:, 1:2]), "an index with None"),
    ],
)
def test_a_change_in_place_that_the_file_would_lack_though_it_does_nothing_to_the_data(
    refused, change, message
):
    def after(self, h):
        column = h[:, 0]
        change(h)
        return h + column[:, None]

    refused(Around(after=after), message)


def _reverses_in_place(self, x, edges):
    edges[:] = edges.flip(0)
    return x, edges


@pytest.mark.parametrize(
    ("before", "message"),
    [
        (
            lambda self, x, edges: (x, edges.flip(0)),
            "SAGEConv at model.conv: its edge_index is not the graph's own",
        ),
        (lambda self, x, edges: (x, add_self_loops(edges, num_nodes=len(x))[0]), "is not the graph's own"),
        (lambda self, x, edges: (x, torch.tensor([[0], [1]])), "is not the graph's own"),
        (_reverses_in_place, "edits edge_index"),
        (
            lambda self, x, edges: (x * degree(edges[1], len(x))[:, None], edges),
            "mul uses edge_index…outside a conv",
        ),
        (lambda self, x, edges: (x.index_add(0, edges[1], x[edges[0]]), edges), "outside a conv"),
        (lambda self, x, edges: (x / edges.size(1), edges), "depends on their number"),
        (lambda self, x, edges: ((x, None), edges), "its x is not a matrix with one row for each Account"),
    ],
)
def test_other_uses_of_edges(refused, before, message):
    refused(Around(before=before), message)


def test_weights_and_attributes_of_edges(refused):
    class Passing(WeightedStack):
        def forward(self, x, edge_index, edge_weight):
            return self.convs[0](x, edge_index, **passing(edge_weight))

    for conv, passing, message in [  # noqa: B007
        (gnn.GCNConv(4, 2), lambda w: {"edge_weight": w.log1p()}, "its edge_weight is not the graph's own"),
        (gnn.GATConv(4, 2, edge_dim=1), lambda w: {"edge_attr": w}, "it reads edge_attr"),
        (gnn.GATConv(4, 2), lambda w: {"return_attention_weights": True}, "it returns attention weights"),
    ]:
        refused(Passing(conv), f"at model.convs.0: {message}")


class OnBuys(Stack):
    def forward(self, x_dict, edge_index_dict):
        return self.convs[0]((x_dict["Account"], x_dict["Shop"]), edge_index_dict["Account", "Buys", "Shop"])


def test_layers_between_two_types(refused):
    refused(OnBuys(gnn.GATConv((4, 1), 2)), "GATConv at model.convs.0: …give it add_self_loops=False", MIXED)
    refused(OnBuys(gnn.GCNConv(4, 2)), "GCNConv at model.convs.0: its edges join two vertex types", MIXED)
    convs = gnn.HeteroConv({("Account", "Buys", "Shop"): gnn.TransformerConv((4, 1), 2)})
    refused(convs, "TransformerConv at model.convs.<Account___Buys___Shop>", MIXED)


def test_a_model_that_does_not_fit_the_data(refused):
    refused(gnn.GraphSAGE(5, 4, 2), "Linear at model.convs.0.lin_r: it fails…shapes cannot be multiplied")
    refused(gnn.GraphSAGE(4, 4, 2), "SAGEConv at model.convs.0: it was given dicts…to_hetero", MIXED)
    refused(nn.Linear(4, 2), "forward takes (input), and it must take (x, edge_index)")
    refused(Around(after=lambda self, h: h.log()), "holds NaN or infinity")


def test_an_operation_that_onnx_lacks(refused):
    class Gamma(nn.Module):
        def forward(self, h):
            return h.digamma()

    refused(
        Around(after=lambda self, h: self.f(h), f=Gamma()),
        "Gamma at model.f: PyTorch cannot write it as ONNX",
    )
