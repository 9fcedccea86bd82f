"""Compiles or loads the serving kernels before the worker takes any request."""

import numpy as np

from helios.cluster import changes
from helios.cluster.placement import place
from helios.graph_file import parse_graph_file
from helios.kernels.cache import cache_rows, located, mark_clean
from helios.kernels.compiler import compiling
from helios.kernels.patches import whole_rows, whole_starts
from helios.kernels.reply import texts_end
from helios.kernels.rows import BODY
from helios.tables.rows import RowTable
from helios.updates.build import edge_batch
from helios.wire.catalog import Catalog
from serving_worker.cache.compiled_query import CompiledQuery, Seeds
from serving_worker.cache.excerpt import Excerpt, checked_copy, checked_lookups
from serving_worker.cache.follower import checked_rows

_GRAPH = """
graph = { name = "warm" }
vertices.A = { id = "string" }
edges.E = { from = "A", to = "A" }
queries.q = "g.V('A').outV('E').sample(1)"
"""


def warm_up() -> None:
    with compiling("serving"):
        file = parse_graph_file(_GRAPH)
        catalog = changes.with_graph_file(Catalog("", 1, file.schema, 1), file, None, False)
        query, seeds, table = (
            CompiledQuery(file.schema, catalog.generations[0], 0),
            Seeds.of(np.array([b"a"])),
            RowTable(),
        )
        rows = checked_rows(np.array([0, BODY]), query.generation)
        whole_starts(*rows)
        whole_rows(table.store, *rows)
        _, names = cache_rows(table.store, rows.words, rows.starts, 0)
        query.answer(table.store, seeds, False)
        texts_end(np.frombuffer(b"", np.uint8), 0, 0)
        checked_lookups(table.store, query.route, seeds.keys)
        checked_copy(table.store, located(table.store, names))
        Excerpt().add(rows)
        mark_clean(table.store, names)
        table.put(rows)
        table.reserve(100, 0)
        table.sweep(1)
        place(catalog, [edge_batch(file.schema, "E", ["a"], ["b"], now_us=0)])
