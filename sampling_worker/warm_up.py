"""Compiles or loads the sampling kernels before the worker takes any partition."""

import numpy as np

from helios import limits
from helios.cluster import changes, topics
from helios.graph_file import parse_graph_file
from helios.kernels.compiler import compiling
from helios.log.interface import Address, Fetched, Output
from helios.query.model import ReservoirSpec
from helios.schema.model import SOURCE, EdgeType, Schema
from helios.updates.batches import EdgeBatch
from helios.wire.catalog import Catalog
from helios.wire.envelope import encode
from sampling_worker.partition.outbox import Outbox
from sampling_worker.partition.state import Partition
from sampling_worker.partition.tables import new_reservoirs
from sampling_worker.partition.wants import WantsFold
from sampling_worker.routing import route

_GRAPH = """
graph = { name = "warm", partitions = 1 }
vertices = { A = { id = "string" }, B = { features = { x = "int64" } } }
edges.E = { from = "A", to = "B" }
queries.q = "g.V('A').outV('E').sample(1)"
"""
_RECORDS = [b'{"edge": "E", "src": "a", "dst": %d, "time": 0}' % number for number in range(20)]


def warm_up(schema: Schema) -> None:
    """Runs a tiny graph through a partition."""
    with compiling("sampling"):
        file = parse_graph_file(_GRAPH)
        catalog = changes.with_graph_file(Catalog("", 1, file.schema, 1), file, None, False)
        partition = Partition(0)
        wants, outbox = WantsFold(partition, 1 << 20), Outbox(1)
        history = route(catalog, Address(topics.UPDATES, 0), _fetched(_RECORDS), 0).history
        partition.fold_history(_fetched([encode([catalog]), *_values(history, topics.HISTORY)]), outbox)
        wants.open_more(outbox)
        for _ in range(2):
            wants.fold(_fetched(_values(outbox.outputs(), topics.WANTS)), outbox)
        partition.begin_expiry(0)
        partition.expire_more(outbox)
        table = partition.tables.rows_of("A")
        table.reserve(100, 0)
        table.sweep(1)
        _warm_up_reservoirs(schema)


def _warm_up_reservoirs(schema: Schema) -> None:
    """Those that the tiny graph does not have, if the real one does."""
    edges = schema.edges.values()
    id_sizes = (1, 9) if any(edge.features or edge.id == "string" for edge in edges) else (1,)
    one, spec = np.ones(1, np.int64), ReservoirSpec("E", SOURCE, "TopK", 0, limits.MAX_FANOUT)
    for ttl_us in {1 if edge.changes else None for edge in edges}:
        edge = EdgeType(name="E", source="V", destination="V", id="string", ttl_us=ttl_us)
        table = new_reservoirs(Schema(name="warm", vertices={}, edges={"E": edge}), spec)
        for size in id_sizes:
            batch = EdgeBatch(
                "E", one, one, one, np.ones(1, np.float32), np.array([b"x" * size]), side=SOURCE
            )
            table.rows.put(table.fold(batch, 0))
        table.rows.put(table.expire(table.due(2), 2))
        table.snapshot()


def _fetched(values: list[bytes]) -> Fetched:
    return Fetched(values, list(range(len(values))), [0] * len(values), len(values))


def _values(outputs: list[Output], topic: str) -> list[bytes]:
    return [value for address, value in outputs if address.topic == topic]
