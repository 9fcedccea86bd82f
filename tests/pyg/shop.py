"""A small random shop, and models over it. Importing this skips the test file where PyTorch is missing."""

import numpy as np
import pytest

from tests.graphs import SHOP
from tests.offline.graphs import graph_of

torch = pytest.importorskip("torch")
gnn = pytest.importorskip("torch_geometric.nn")
pytest.importorskip("onnxruntime")
torch.set_num_threads(1)

TEXT = (
    SHOP
    + """
similar = "g.V('Item').outV('CoPurchase').sample(4).by('TopK').outV('CoPurchase').sample(3)"
payees = "g.V('User').outV('Pays').sample(5).by('TopK')"
payers = "g.V('User').inV('Pays').sample(5).by('TopK')"
both = "g.V('User').alias('a').outV('Pays').sample(5).select('a').inV('Pays').sample(5)"
clicks = "g.V('User').outV('Click').sample(5).by('TopK')"
"""
)
USERS = [f"u{number}" for number in range(20)]
ITEMS = list(range(30))


def fill(writer):
    rng = np.random.default_rng(0)
    users = {"age": rng.random(20), "taste": rng.random((20, 3))}
    writer.set_vertices("User", USERS, features=users, time=0)
    items = {"embedding": rng.normal(size=(30, 2)), "category": rng.integers(0, 4, 30)}
    writer.set_vertices("Item", ITEMS, features=items, time=0)
    times, weights = np.arange(100), rng.random(100) + 0.1
    clicks = {"dwell": rng.random(100)}
    writer.add_edges("Click", rng.choice(USERS, 100), rng.choice(ITEMS, 100), time=times, features=clicks)
    writer.add_edges("CoPurchase", rng.choice(ITEMS, 100), rng.choice(ITEMS, 100), time=times, weight=weights)
    writer.add_edges("Pays", rng.choice(USERS, 100), rng.choice(USERS, 100), time=times, id=times)
    return writer


def shop_graph(folder):
    torch.manual_seed(0)
    return fill(graph_of(folder, TEXT))


class Sage(torch.nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.first, self.second = gnn.SAGEConv((-1, -1), 8, **options), gnn.SAGEConv((-1, -1), 3, **options)

    def forward(self, x, edge_index):
        return self.second(self.first(x, edge_index).relu(), edge_index)


class PairScorer(torch.nn.Module):
    """Scores a payment from both ends' neighborhoods and its amount."""

    def __init__(self):
        super().__init__()
        self.encode, self.score = Sage(), torch.nn.Linear(7, 1)

    def forward(self, payer, payee, amount):
        ends = [self.encode(data.x, data.edge_index)[: data.batch_size] for data in (payer, payee)]
        logit = self.score(torch.cat([*ends, amount[:, None]], dim=1))[:, 0]
        return {"logit": logit, "risk": logit.sigmoid()}
