"""A model's tensors can be far larger than its sample."""

import numpy as np

from tests.cluster import Cluster
from tests.offline.graphs import graph_of
from tests.pyg.shop import torch

# isort: split
from helios.pyg import Loader, export_onnx

GRAPH = """
[graph]
name = "wide"
partitions = 1

[vertices]
User = {}
Item = { features = { price = "float32" } }

[edges]
Buys = { from = "User", to = "Item" }

[queries]
q = "g.V('User').outV('Buys').sample(100)"
"""
USERS, ITEMS, HIDDEN = 7, 100, 512


class Wide(torch.nn.Module):
    """Takes 2 KiB for each edge, and gives the sum of a user's prices times the amount."""

    def forward(self, data, amount):
        item, user = data["Item", "rev_Buys", "User"].edge_index
        hidden = (data["Item"].x[item] * torch.linspace(0, 1, HIDDEN)).amax(1, keepdim=True)
        sums = torch.zeros_like(data["User"].x).scatter_add(0, user[:, None], hidden)
        return sums[: data["User"].batch_size, 0] * amount


def fill(writer):
    items = np.arange(USERS * ITEMS)
    writer.set_vertices("Item", items, features={"price": items // ITEMS}, time=0)
    writer.add_edges("Buys", items // ITEMS, items, time=0)
    return writer


def test_the_most_seeds_are_predicted_within_a_memory_cap(tmp_path):
    loader = Loader(fill(graph_of(tmp_path, GRAPH)), "q", range(USERS), inputs={"amount": np.ones(USERS)})
    export_onnx(Wide(), loader, tmp_path / "wide.onnx")
    with Cluster(
        tmp_path, GRAPH + '[models.wide]\npath = "wide.onnx"\nquery = "q"\n', memory_mb=1_500
    ) as cluster:
        fill(cluster.client).barrier()
        seeds, amounts = np.arange(10_000) % USERS, np.arange(10_000) % 11
        prediction = cluster.client.predict("wide", seeds, inputs={"amount": amounts})
    np.testing.assert_allclose(prediction.outputs["output"], ITEMS * seeds * amounts, rtol=1e-4)
