"""A graph with int and string IDs, and the same updates in a running cluster and in `helios.Graph`."""

from contextlib import contextmanager

import numpy as np

import helios
from tests.cluster import Cluster

TRAVERSALS = """
[graph]
name = "trails"
salt = 11

[vertices.User]
id = "string"
features = { age = "float32" }

[vertices.Item]
features = { embedding = "float32[4]" }

[edges.Click]
from = "User"
to = "Item"

[edges.Links]
from = "Item"
to = "Item"

[queries]
trail = "g.V('Item').outV('Links').walks(3, length=6, time='forward').by('TimeDecay', '200s')"
roam = "g.V('User').bothV('Click').walks(2, length=5, p=0.5, q=2).by('EdgeWeight')"
many = "g.V('Item').bothV('Links').walks(100, length=100)"
near = "g.V('Item').outV('Links').ppr(10, epsilon=1e-4)"
taste = "g.V('User').bothV('Click', 'Links').ppr(40, alpha=0.462, epsilon=1e-5).by('EdgeWeight')"
deep = "g.V('Item').bothV('Links').ppr(5, alpha=0.01, epsilon=1e-9)"
"""
GRAPH = TRAVERSALS + """newest = "g.V('User').outV('Click').sample(3).by('TopK')"\n"""

USERS = [f"ü {n}&=+" if n % 7 == 0 else f"u{n}" for n in range(60)]
ITEMS = [2**62 + n if n % 9 == 0 else n - 20 for n in range(150)]


def fill(writer):
    random = np.random.default_rng(5)
    for edge, sources, count in (("Click", USERS, 600), ("Links", ITEMS, 1500)):
        src, dst = random.choice(sources, count), random.choice(ITEMS, count)
        writer.add_edges(edge, src, dst, time=random.integers(0, 1000, count), weight=random.random(count))
    writer.set_vertices("User", USERS[::2], features={"age": random.random(30)}, time=0)
    writer.set_vertices("Item", ITEMS[::3], features={"embedding": random.random((50, 4))}, time=0)


@contextmanager
def served(folder, graph, *flags, **options):
    """The cluster's `offline` is a `helios.Graph` with the same updates."""
    with Cluster(folder, graph, *flags, **options) as cluster, cluster.client:
        cluster.offline = helios.Graph(cluster.graph_path)
        fill(cluster.offline)
        fill(cluster.client)
        cluster.client.barrier()
        yield cluster
        assert "Traceback" not in cluster.output, cluster.output


def exactly(part):
    """An answer in a form that is equal only if every array's type, shape and bits are."""
    if isinstance(part, np.ndarray):
        return part.dtype.str, part.shape, part.tolist() if part.dtype == object else part.tobytes()
    if isinstance(part, list):
        return [exactly(each) for each in part]
    if isinstance(part, dict) or hasattr(part, "__dict__"):
        return {key: exactly(each) for key, each in (part if isinstance(part, dict) else vars(part)).items()}
    return part
