"""Models that give each relation its own weights, written as PyG's examples write them."""

from tests.pyg.shop import TEXT, gnn, torch

RELATIONAL = (
    TEXT
    + """
around = "g.V('User').alias('a').outV('Click').sample(4).inV('Click').sample(3).select('a').outV('Pays').sample(3)"
"""
)


class Transformer(torch.nn.Module):
    def __init__(self, metadata, heads=2):
        super().__init__()
        widths = {name: {"User": 4, "Item": 3}[name] for name in metadata[0]}
        self.layers = torch.nn.ModuleList(gnn.HGTConv(width, 8, metadata, heads) for width in (widths, 8))

    def forward(self, x_dict, edge_index_dict):
        for layer in self.layers:
            x_dict = layer(x_dict, edge_index_dict)
        return x_dict["User"]


class Relational(torch.nn.Module):
    def __init__(self, metadata, conv=gnn.RGCNConv, **options):
        super().__init__()
        self.types = gnn.HeteroLinear(4, 4, len(metadata[0]))
        self.first, self.second = (conv(4, 4, len(metadata[1]), **options) for _ in range(2))

    def forward(self, data):
        flat = data.to_homogeneous()
        x = self.first(self.types(flat.x, flat.node_type), flat.edge_index, flat.edge_type).relu()
        x = self.second(x, flat.edge_index, flat.edge_type)
        return x[flat.node_type == data.node_types.index("User")]
