"""The shop with PageRank queries, and models that pool over each seed's vertices."""

from tests.offline.graphs import graph_of
from tests.pyg.shop import TEXT, fill, gnn, torch

RANKED = (
    TEXT
    + """
near = "g.V('Item').bothV('CoPurchase').ppr(6, epsilon=1e-4).by('EdgeWeight')"
circle = "g.V('User').bothV('Pays').ppr(5, epsilon=1e-4)"
taste = "g.V('User').bothV('Click', 'CoPurchase').ppr(8, epsilon=1e-4)"
liked = "g.V('User').outV('Click').ppr(3)"
trail = "g.V('Item').outV('CoPurchase').walks(2)"
"""
)


def ranked_graph(folder, text=RANKED):
    torch.manual_seed(0)
    return fill(graph_of(folder, text))


class Shadow(torch.nn.Module):
    def __init__(self, layers=gnn.GraphSAGE, pool=gnn.global_max_pool):
        super().__init__()
        self.layers, self.pool = layers(3, 8, 3, 4), pool

    def forward(self, data):
        rows = self.layers(data.x, data.edge_index)
        weighted = gnn.global_add_pool(rows * data.score[:, None], data.batch, data.batch_size)
        pooled = self.pool(rows, data.batch, data.batch_size)
        return torch.cat([rows[: data.batch_size], weighted, pooled], dim=1)


class Matcher(torch.nn.Module):
    """Scores a user's PageRank neighborhood of two types against an item's two hops."""

    def __init__(self):
        super().__init__()
        clicks = [("Item", "rev_Click", "User"), ("User", "Click", "Item")]
        self.users = gnn.HeteroConv({relation: gnn.SAGEConv((-1, -1), 4) for relation in clicks})
        self.items = gnn.SAGEConv(3, 4)

    def forward(self, user, item):
        rows = self.users(user.x_dict, user.edge_index_dict)
        pooled = sum(
            gnn.global_add_pool(own * user[kind].score[:, None], user[kind].batch, user["User"].batch_size)
            for kind, own in rows.items()
        )
        return (pooled * self.items(item.x, item.edge_index)[: item.batch_size]).sum(1)
