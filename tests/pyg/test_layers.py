"""Batches against the whole graph: each edge once, and counts that `trim_to_layer` can go by."""

from collections import Counter

import numpy as np
import pytest

from tests.offline.graphs import graph_of, with_queries
from tests.pyg.shop import gnn, torch

# isort: split
from torch_geometric.utils import trim_to_layer

from helios.pyg import Loader

TYPES = """
[graph]
name = "loops"
[vertices.A]
features = { v = "float32[3]" }
[vertices.B]
features = { v = "float32[3]" }
[edges.Link]
from = "A"
to = "A"
directed = false
features = { cost = "float32", kind = { values = ["known"] } }
[edges.Pays]
from = "A"
to = "A"
id = "string"
[edges.Uses]
from = "A"
to = "B"
directed = false
"""
COUNT, ALL = 24, "sample(40)"
SEEDS = [3, 0, 7, 3, 11, 20, 1]


def every_way(kind, depth, name="s"):
    """The steps that follow Pays both ways, and Uses. Branches are listed depth first."""
    ways = [("outV('Uses')", "B" if kind == "A" else "A")]
    ways += [("outV('Pays')", "A"), ("inV('Pays')", "A")] if kind == "A" else []
    return f".alias('{name}')" + f".select('{name}')".join(
        f".{step}.{ALL}" + (every_way(end, depth - 1, f"{name}{number}") if depth > 1 else "")
        for number, (step, end) in enumerate(ways)
    )


def chain(*steps):
    return "g.V('A')" + "".join(f".{step}.{ALL}" for step in steps)


QUERIES = {
    **{f"Link{n}": chain(*["outV('Link')", "inV('Link')", "outV('Link')"][:n]) for n in (1, 2, 3)},
    **{f"Pays{n}": chain(*["inV('Pays')"] * n) for n in (1, 2, 3)},
    **{f"every{n}": "g.V('A')" + every_way("A", n) for n in (1, 2)},
    "every3": chain("outV('Uses')", "outV('Uses')", "outV('Uses')"),
    # Later hops add edges to vertices that are nearer to the seed than their own depth.
    "widening": "g.V('A').outV('Link').sample(1).outV('Link').sample(3).by('TopK').outV('Link').sample(4)",
    "branches": "g.V('A').alias('a').outV('Link').sample(2).outV('Link').sample(2).outV('Link').sample(2)"
    ".select('a').outV('Link').sample(3).by('TopK')",
    "mixed": "g.V('A').alias('a').outV('Uses').sample(2).inV('Uses').sample(3).outV('Pays').sample(2)"
    ".select('a').outV('Pays').sample(3).outV('Uses').sample(2).select('a').inV('Pays').sample(2)",
    "ranked": "g.V('A').bothV('Link', 'Pays').ppr(30)",
}


def empty_graph(folder):
    return graph_of(folder, with_queries(TYPES, QUERIES))


@pytest.fixture(scope="module")
def graph(tmp_path_factory):
    graph, rng = empty_graph(tmp_path_factory.mktemp("loops")), np.random.default_rng(0)
    for kind in "AB":
        graph.set_vertices(kind, range(COUNT), features={"v": rng.normal(size=(COUNT, 3)) / 4}, time=0)

    def ends():
        """Self-loops, a triangle and a pair among random edges, with the first ten repeated."""
        pairs = np.vstack([[[0, 0], [3, 3], [0, 1], [1, 2], [2, 0], [1, 0]], rng.integers(0, COUNT, (24, 2))])
        return np.vstack([pairs, pairs[:10]]).T

    graph.add_edges("Link", *ends(), time=rng.integers(0, 2, 40), features={"cost": np.arange(40)})
    graph.add_edges("Pays", *ends(), time=0, id=[f"p{number}" for number in range(40)])
    graph.add_edges("Uses", *ends(), time=np.arange(40))
    return graph


@pytest.mark.parametrize("edge", ["Link", "Pays"])
@pytest.mark.parametrize("depth", [1, 2, 3])
@pytest.mark.parametrize("build", [gnn.GraphSAGE, gnn.GIN, gnn.GAT])
def test_with_fan_outs_above_every_degree_a_model_equals_the_whole_graphs(graph, build, depth, edge):
    torch.manual_seed(0)
    model, whole = build(3, 8, depth), graph.to_pyg([edge])
    expected = model(whole.x, whole.edge_index)[SEEDS]
    for disjoint in (True, False):
        (batch,) = Loader(graph, f"{edge}{depth}", SEEDS, disjoint=disjoint)
        counts = {
            "num_sampled_nodes_per_hop": batch.num_sampled_nodes,
            "num_sampled_edges_per_hop": batch.num_sampled_edges,
        }
        for options in ({}, counts):
            found = model(batch.x, batch.edge_index, **options)[batch.seed_index]
            torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)


class Sums(torch.nn.Module):
    def __init__(self, relations, depth):
        super().__init__()
        torch.manual_seed(0)
        self.convs = torch.nn.ModuleList(
            gnn.HeteroConv({key: gnn.SAGEConv(3, 3, aggr="sum") for key in relations}) for _ in range(depth)
        )

    def forward(self, data, trims=False):
        x, edges = data.x_dict, data.edge_index_dict
        for layer, conv in enumerate(self.convs):
            if trims:
                counts = data.num_sampled_nodes_dict, data.num_sampled_edges_dict
                x, edges, _ = trim_to_layer(layer, *counts, x, edges)
            x = {kind: rows.tanh() for kind, rows in conv(x, edges).items()}
        return x["A"]


@pytest.mark.parametrize("depth", [1, 2, 3])
@pytest.mark.parametrize("disjoint", [True, False])
def test_so_does_a_model_of_several_types_and_branches(graph, depth, disjoint):
    whole = graph.to_pyg(["Uses"] if depth == 3 else ["Uses", "Pays", "rev_Pays"])
    model = Sums(whole.edge_types, depth)
    (batch,) = Loader(graph, f"every{depth}", SEEDS, disjoint=disjoint)
    for trims in (False, True):
        found = model(batch, trims)[batch["A"].seed_index]
        torch.testing.assert_close(found, model(whole)[SEEDS], atol=1e-5, rtol=0)


@pytest.mark.parametrize("query", ["widening", "branches", "mixed"])
@pytest.mark.parametrize("disjoint", [True, False])
def test_trimming_changes_no_output_under_small_fan_outs(graph, query, disjoint):
    (batch,) = Loader(graph, query, range(COUNT) if disjoint else SEEDS, disjoint=disjoint)
    if query == "mixed":
        model, seeds = Sums(batch.edge_types, 3), batch["A"].batch_size
        trimmed, plain = model(batch, trims=True), model(batch)
    else:
        model, seeds = gnn.GIN(3, 8, 3), batch.batch_size
        counts = batch.num_sampled_nodes, batch.num_sampled_edges
        trimmed = model(batch.x, batch.edge_index, None, None, None, None, *counts)
        plain = model(batch.x, batch.edge_index)
    assert len(trimmed) < len(plain)
    torch.testing.assert_close(trimmed[:seeds], plain[:seeds], atol=1e-5, rtol=0)


@pytest.mark.parametrize("query", ["widening", "branches"])
def test_the_data_has_the_edges_of_all_hops_by_center_and_each_row_keeps_its_values(graph, query):
    sample = graph.sample(query, range(COUNT), disjoint=True)
    data, found = sample.to_pyg(), sample.vertices["A"]
    sampled = {
        edge
        for hop in sample.hops
        for edge in zip(
            *(found.batch[hop.center], found.id[hop.neighbor], found.id[hop.center]),
            *(hop.time_us, hop.features["cost"]),
            strict=True,
        )
    }
    columns = data.batch[data.edge_index[1]], *data.n_id[data.edge_index], data.edge_time_us, data.cost
    assert Counter(zip(*(column.tolist() for column in columns), strict=True)) == Counter(sampled)
    assert torch.equal(*data.batch[data.edge_index])
    assert torch.equal(data.x, graph.to_pyg(["Link"]).x[data.n_id])
    assert (sum(data.num_sampled_nodes), sum(data.num_sampled_edges)) == (data.num_nodes, data.num_edges)
    gnn.SAGEConv(3, 2, aggr="lstm")(data.x, data.edge_index)  # it refuses edges that are not by center


def test_branches_of_one_depth_share_a_count(tmp_path):
    graph = empty_graph(tmp_path)
    graph.add_edges("Pays", [1, 2, 4], [2, 3, 1], id=list("abc"), time=0)
    graph.add_edges("Uses", [1], [9], time=0)
    data = graph.sample("every2", [1]).to_pyg()
    assert data["A"].n_id.tolist() == [1, 2, 4, 3]
    assert data.num_sampled_nodes_dict == {"A": [1, 2, 1], "B": [0, 1, 0]}
    assert data["rev_Pays"].num_sampled_edges == [1, 2]
    assert graph.sample("every2", []).to_pyg()["A"].num_sampled_nodes == [0, 0, 0]


@pytest.mark.parametrize(
    ("edge", "difference"),
    [
        ("Link", {"time": [0, 1]}),
        ("Link", {"weight": [1, 2]}),
        ("Link", {"features": {"cost": [1, 2]}}),
        ("Link", {"features": {"cost": [0, None]}}),
        ("Link", {"features": {"kind": ["unlisted", "also unlisted"]}}),
        ("Pays", {"id": ["p", "p2"]}),
    ],
)
def test_parallel_edges_stay_apart(tmp_path, edge, difference):
    graph = empty_graph(tmp_path)
    graph.add_edges(edge, [1, 1], [1, 1], **{"time": 0} | difference)
    assert graph.sample(f"{edge}3", [1]).to_pyg().edge_index.tolist() == [[0, 0], [0, 0]]


@pytest.mark.parametrize(
    "difference",
    [{"features": {"cost": [1, 2]}}, {"features": {"cost": [0, None]}}, {"weight": [1, 2]}, {"id": [1, 2]}],
)
def test_parallel_edges_stay_apart_where_each_hop_has_one_of_them(tmp_path, difference):
    types = TYPES.replace("directed = false", 'directed = false\nid = "int"', "id" in difference)
    graph = graph_of(tmp_path, with_queries(types, {"q": QUERIES["Link2"]}))
    graph.add_edges("Link", [1, 1], [1, 1], time=0, **difference)
    sample = graph.sample("q", [1])
    for number, hop in enumerate(sample.hops):
        own = slice(number, number + 1)
        for columns in (vars(hop), hop.features, hop.present):
            columns.update({name: a[own] for name, a in columns.items() if isinstance(a, np.ndarray)})
    assert sample.to_pyg().num_edges == 2


def test_edges_of_two_types_in_one_relation_stay_apart(tmp_path):
    types = TYPES + '[edges.E]\nfrom = "A"\nto = "A"\n[edges.rev_E]\nfrom = "A"\nto = "A"\n'
    graph = graph_of(tmp_path, with_queries(types, {"q": chain("outV('E')", "inV('rev_E')")}))
    for edge in ("E", "rev_E"):
        graph.add_edges(edge, [1], [1], time=0)
    assert graph.sample("q", [1]).to_pyg().num_edges == 2


def test_a_pagerank_sample_has_each_edge_once(graph):
    data = graph.sample("ranked", SEEDS).to_pyg()
    assert len(data.edge_types) == 3
    for edges in data.edge_index_dict.values():
        assert edges.unique(dim=1).shape[1] == edges.shape[1] > 0
