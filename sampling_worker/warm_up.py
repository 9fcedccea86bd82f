"""Compiles or loads the sampling kernels before the worker takes any partition."""

from helios.cluster import changes, topics
from helios.cluster.catalog import Catalog
from helios.kernels.compiler import compiling
from helios.log.interface import Address, Fetched, Output
from helios.schema.graph_file import parse_graph_file
from helios.schema.model import Schema
from helios.wire.envelope import encode
from sampling_worker.outbox import Outbox
from sampling_worker.partition import Partition
from sampling_worker.routing import route
from sampling_worker.wants import WantsFold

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
        partition.advance_clock(0, outbox)
        table = partition.tables.rows_of("A")
        table.reserve(100, 0)
        table.sweep(1)
        if any(edge.changes for edge in schema.edges.values()):
            from helios.tables import changing

            changing.warm_up()


def _fetched(values: list[bytes]) -> Fetched:
    return Fetched(values, list(range(len(values))), [0] * len(values), len(values))


def _values(outputs: list[Output], topic: str) -> list[bytes]:
    return [value for address, value in outputs if address.topic == topic]
