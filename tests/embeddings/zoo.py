"""Every kind of model that `export_embedding` supports, small and seeded. Importing this needs PyTorch.

    model = built("gcn", data)                 # `data` is from `Graph.to_pyg`; the model is in evaluation mode
    outputs = called(model, x, edge_index, edge_weight)      # tensors or dicts, as the model takes them

Those in HOMOGENEOUS take a `Data`. Those in HETEROGENEOUS take any `HeteroData`, and give a dict by vertex type,
except for "hetero_head", which gives a vector for the first type.
"""

import inspect
import warnings
import zlib

import pytest

torch = pytest.importorskip("torch")
gnn = pytest.importorskip("torch_geometric.nn")
pytest.importorskip("onnx")
pytest.importorskip("onnxruntime")
torch.set_num_threads(1)
nn, functional = torch.nn, torch.nn.functional


class Stack(nn.Module):
    def __init__(self, *convs):
        super().__init__()
        self.convs = nn.ModuleList(convs)

    def forward(self, x, edge_index):
        for conv in self.convs[:-1]:
            x = functional.leaky_relu(conv(x, edge_index), 0.3)
        return self.convs[-1](x, edge_index)


class WeightedStack(Stack):
    def forward(self, x, edge_index, edge_weight):
        for conv in self.convs[:-1]:
            x = functional.leaky_relu(conv(x, edge_index, edge_weight), 0.3)
        return self.convs[-1](x, edge_index, edge_weight)


class SkipsAndHead(nn.Module):
    """Three kinds of conv between per-vertex layers. It gives a vector."""

    def __init__(self, width):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(width, 6), nn.GELU(), nn.LayerNorm(6))
        self.sage, self.gcn, self.gin = gnn.SAGEConv(6, 6), gnn.GCNConv(6, 6), gnn.GINConv(_mlp(6, 4))
        self.norm, self.head = nn.BatchNorm1d(6), gnn.MLP([width + 10, 5, 1])

    def forward(self, x, edge_index):
        h = self.encoder(x)
        h = h + self.norm(self.sage(h, edge_index)).relu_()
        h = functional.dropout(h, 0.5, self.training)
        h += self.gcn(h, edge_index).tanh()
        h += self.sage(h, edge_index)
        return self.head(torch.cat([x, h, self.gin(h, edge_index)], dim=-1)).squeeze(-1)


class Hetero(nn.Module):
    """Two `HeteroConv`s. `conv_for` takes whether a relation is within one vertex type."""

    def __init__(self, data, conv_for, aggr):
        super().__init__()
        self.layers = nn.ModuleList(
            gnn.HeteroConv({key: conv_for(key[0] == key[2]) for key in data.edge_types}, aggr)
            for _ in range(2)
        )

    def forward(self, x_dict, edge_index_dict):
        x_dict = {name: x.tanh() for name, x in self.layers[0](x_dict, edge_index_dict).items()}
        return self.layers[1](x_dict, edge_index_dict)


class WeightedHetero(Hetero):
    def forward(self, x_dict, edge_index_dict, edge_weight_dict):
        for layer in self.layers:
            x_dict = layer(x_dict, edge_index_dict, edge_weight_dict=edge_weight_dict)
            x_dict = {name: functional.elu(x) for name, x in x_dict.items()}
        return x_dict


class HeteroHead(nn.Module):
    def __init__(self, data):
        super().__init__()
        self.vertex, self.head = data.node_types[0], nn.Linear(3, 1)
        self.encoder = gnn.HeteroDictLinear(-1, 4, types=data.node_types)
        self.body = gnn.to_hetero(Stack(gnn.SAGEConv(4, 5), gnn.SAGEConv(5, 3)), data.metadata(), "mean")

    def forward(self, x_dict, edge_index_dict):
        return self.head(self.body(self.encoder(x_dict), edge_index_dict)[self.vertex]).view(-1).sigmoid()


def _mlp(width, out):
    return nn.Sequential(gnn.Linear(width, 5), nn.Tanh(), nn.Linear(5, out))


def _sage(out=4, **options):
    return gnn.SAGEConv((-1, -1), out, **options)


def _gat(out=2, **options):
    return gnn.GATConv((-1, -1), out, heads=2, **options)


# Each takes the width of x.
HOMOGENEOUS = {
    "sage": lambda w: gnn.GraphSAGE(w, 6, 2, 3),
    "sage_three_layers": lambda w: gnn.GraphSAGE(w, 5, 3, 2, 0.5, act="elu", norm="batch_norm", jk="cat"),
    "sage_narrowing": lambda w: gnn.GraphSAGE(w, 40, 2, 2),
    "sage_sum": lambda w: Stack(
        gnn.SAGEConv(w, 5, "sum", root_weight=False), gnn.SAGEConv(5, 3, "sum", bias=False)
    ),
    "sage_max": lambda w: gnn.GraphSAGE(w, 5, 2, 3, aggr="max", project=True),
    "sage_min": lambda w: gnn.GraphSAGE(w, 5, 2, 3, aggr="min", normalize=True),
    "sage_lazy": lambda w: gnn.GraphSAGE(-1, 5, 2, 3, jk="max", act="tanh"),
    "sage_lstm_jumps": lambda w: gnn.GraphSAGE(w, 4, 2, 3, jk="lstm"),
    "graph_conv": lambda w: Stack(gnn.GraphConv(w, 5), gnn.GraphConv(5, 3, "mean")),
    "graph_conv_weighted": lambda w: WeightedStack(gnn.GraphConv(w, 40, "mean"), gnn.GraphConv(40, 3)),
    "graph_conv_weighted_extremes": lambda w: WeightedStack(
        gnn.GraphConv(w, 4, "max"), gnn.GraphConv(4, 3, "min")
    ),
    "gcn": lambda w: gnn.GCN(w, 6, 2, 3),
    "gcn_improved": lambda w: gnn.GCN(w, 4, 3, 2, improved=True, norm="batch_norm", jk="last"),
    "gcn_without_loops": lambda w: gnn.GCN(w, 5, 2, 3, add_self_loops=False),
    "gcn_unnormalized": lambda w: gnn.GCN(w, 5, 2, 3, normalize=False),
    "gcn_weighted": lambda w: WeightedStack(gnn.GCNConv(w, 5), gnn.GCNConv(5, 3, improved=True)),
    "gcn_weighted_without_loops": lambda w: WeightedStack(
        gnn.GCNConv(w, 5, add_self_loops=False), gnn.GCNConv(5, 3, normalize=False, bias=False)
    ),
    "gin": lambda w: gnn.GIN(w, 6, 2, 3, norm="batch_norm", train_eps=True),
    "gin_max": lambda w: Stack(
        gnn.GINConv(_mlp(w, 4), 0.5, aggr="max"), gnn.GINConv(_mlp(4, 3), aggr="mean")
    ),
    "gat": lambda w: gnn.GAT(w, 6, 2, 3, heads=2, dropout=0.5),
    "gat_residual": lambda w: Stack(
        gnn.GATConv(w, 2, heads=3, residual=True, negative_slope=0.4), gnn.GATConv(6, 3, add_self_loops=False)
    ),
    "skips_and_head": SkipsAndHead,
    "sequential": lambda w: gnn.Sequential(
        "x, edge_index",
        [
            (gnn.GCNConv(w, 4), "x, edge_index -> a"),
            nn.PReLU(),
            (gnn.SAGEConv(4, 4), "a, edge_index -> b"),
            (lambda a, b: [a, b], "a, b -> both"),
            (gnn.JumpingKnowledge("cat"), "both -> x"),
            nn.Linear(8, 3),
            nn.LogSoftmax(dim=-1),
        ],
    ),
}
# Each takes the data.
HETEROGENEOUS = {
    "to_hetero_sage": lambda d: gnn.to_hetero(
        gnn.GraphSAGE((-1, -1), 5, 2, 3, norm="batch_norm"), d.metadata()
    ),
    "to_hetero_max": lambda d: gnn.to_hetero(Stack(_sage(aggr="max"), _sage(3)), d.metadata(), "max"),
    "to_hetero_gat": lambda d: gnn.to_hetero(
        Stack(_gat(add_self_loops=False), _gat(add_self_loops=False, concat=False)), d.metadata()
    ),
    "to_hetero_weighted": lambda d: gnn.to_hetero(
        WeightedStack(gnn.GraphConv((-1, -1), 4), gnn.GraphConv(4, 3, "mean")), d.metadata()
    ),
    "hetero_conv": lambda d: Hetero(d, lambda within: gnn.GCNConv(-1, 4) if within else _sage(), "sum"),
    "hetero_conv_gat": lambda d: Hetero(d, lambda within: _gat(add_self_loops=within), "mean"),
    "hetero_conv_gin": lambda d: Hetero(
        d, lambda within: gnn.GINConv(_mlp(-1, 3)) if within else _sage(), "cat"
    ),
    "hetero_conv_weighted": lambda d: WeightedHetero(
        d, lambda within: gnn.GCNConv(-1, 4) if within else gnn.GraphConv((-1, -1), 4), "min"
    ),
    "hetero_head": HeteroHead,
}
NAMES = [*HOMOGENEOUS, *HETEROGENEOUS]


def built(name, data, seed=0):
    """No bias is zero, and no BatchNorm has the statistics that it starts with."""
    with torch.random.fork_rng([]), torch.no_grad(), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(zlib.crc32(name.encode()) + seed)
        model = (
            HOMOGENEOUS[name](data.x.size(1)) if name in HOMOGENEOUS else HETEROGENEOUS[name](data)
        ).eval()
        called(model, *arguments_of(data))  # gives lazy layers their weights
        for parameter in model.parameters():
            if not nn.parameter.is_lazy(parameter) and parameter.dim() == 1:
                parameter += torch.empty_like(parameter).uniform_(-0.3, 0.3)
        for layer in model.modules():
            if isinstance(layer, nn.BatchNorm1d):
                layer.running_mean.normal_(0, 0.5)
                layer.running_var.uniform_(0.5, 2)
    return model


def arguments_of(data):
    names = ("x", "edge_index", "edge_weight")
    return [data.collect(name) if hasattr(data, "node_types") else data[name] for name in names]


def takes_weights(model):
    third = list(inspect.signature(model.forward).parameters.values())[2:3]
    return bool(third) and third[0].default is inspect.Parameter.empty


def called(model, x, edge_index, edge_weight):
    with torch.no_grad():
        return model(x, edge_index, edge_weight) if takes_weights(model) else model(x, edge_index)
