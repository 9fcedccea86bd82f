"""A small random bank, with self-loops, parallel edges and vertices that have only features or only edges."""

import numpy as np

from tests.offline.graphs import graph_of
from tests.pyg.shop import gnn, torch

TEXT = """
[graph]
name = "bank"
clock = "event"

[vertices.Account]
features = { age = "int64", profile = "float32[3]" }

[vertices.Shop]
id = "string"
features = { size = "float16" }

[vertices.Device]

[edges.Pays]
from = "Account"
to = "Account"
features = { amount = "float32" }

[edges.Buys]
from = "Account"
to = "Shop"

[edges.Signs]
from = "Device"
to = "Account"

[queries]
payers = "g.V('Account').inV('Pays').sample(100)"
buyers = "g.V('Shop').inV('Buys').sample(100).outV('Pays').sample(100)"
"""
MIXED = ["Pays", "rev_Pays", "Buys", "rev_Buys", "Signs"]  # Device receives no message


class Around(torch.nn.Module):
    """One conv over an Account's x, between two functions that may use the other layers."""

    def __init__(self, before=lambda self, *both: both, after=lambda self, h: h, **layers):
        super().__init__()
        self.before, self.after, self.conv = before, after, gnn.SAGEConv(4, 4)
        for name, layer in layers.items():
            setattr(self, name, layer)

    def forward(self, x, edge_index):
        return self.after(self, self.conv(*self.before(self, x, edge_index)))


def bank_graph(folder, seed=0, accounts=30):
    rng, graph = np.random.default_rng(seed), graph_of(folder, TEXT)
    shops, count = np.array([f"s{n}" for n in range(9)]), 3 * accounts

    def add(edge, src, dst, **features):
        graph.add_edges(
            edge, src, dst, time=rng.permutation(count), weight=rng.uniform(0.1, 2, count), features=features
        )

    src, dst = rng.integers(0, accounts, (2, count))
    src[:8], dst[:8] = [1, 1, 1, 2, 3, 3, 4, 5], [1, 1, 1, 2, 4, 4, 3, 5]
    add("Pays", src, dst, amount=rng.random(count))
    add("Buys", rng.integers(0, accounts, count), rng.choice(shops[:8], count))
    add("Signs", rng.integers(0, 5, count), rng.integers(0, accounts, count))
    ids = np.arange(3, accounts + 3)
    graph.set_vertices(
        "Account", ids, time=0, features={"age": ids % 3, "profile": rng.normal(size=(accounts, 3))}
    )
    graph.set_vertices("Shop", shops[1:], time=0, features={"size": rng.random(8)})
    return graph
