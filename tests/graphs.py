"""Small graph files for tests."""

from helios.graph_file import parse_graph_file

SHOP = """
[graph]
name = "shop"
partitions = 4

[vertices.User]
id = "string"
features = { age = "float32", taste = "float16[3]" }

[vertices.Item]
features = { embedding = "float32[2]", category = "int64" }

[edges.Click]
from = "User"
to = "Item"
features = { dwell = "float32" }

[edges.CoPurchase]
from = "Item"
to = "Item"
directed = false

[edges.Follows]
from = "User"
to = "User"
kind = "state"

[edges.Pays]
from = "User"
to = "User"
id = "string"

[queries]
recommend = "g.V('User').outV('Click').sample(25).by('Random').outV('CoPurchase').sample(10).by('TopK')"
"""

SHOP_SCHEMA = parse_graph_file(SHOP).schema
