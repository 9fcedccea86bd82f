"""A feature that is cleared, in a sampler's table and in the store, which must agree in any order."""

import random

import numpy as np
import pytest

from helios.graph_file import parse_graph_file
from helios.kernels.rows import BODY, stride_of
from helios.query.plan import plan_query
from helios.store.holding import Holding
from helios.store.moments import Moments
from helios.store.store import Store
from helios.tables.vertices import VertexTable
from helios.updates.batches import VertexBatch
from helios.updates.build import vertex_batch

SCHEMA = parse_graph_file("""
graph = { name = "g", time_unit = "us" }
vertices.U = { features = { a = "int64", b = "int64" } }
edges.E = { from = "U", to = "U" }
""").schema
FEATURES = SCHEMA.vertices["U"].features
CLEAR, SET, DELETE = range(3)  # in the order in which they win a tie


def batch_of(time, action, name, value):
    if action == CLEAR:
        return VertexBatch("U", np.array([1]), np.array([time]), clears=name)
    features = None if action == DELETE else {name: [value]}
    return vertex_batch(SCHEMA, "U", [1], now_us=0, time=time, features=features, deleted=action == DELETE)


def in_table(batches):
    table = VertexTable(SCHEMA.vertices["U"])
    for batch in batches:
        table.rows.put(rows := table.fold(batch, 0).rows)
        if len(rows.words):
            words = rows.words
    held = words[BODY : BODY + stride_of(words[1])].tobytes().ljust(64, b"\0")
    return {name: held[each.offset + 1] for name, each in FEATURES.items() if held[each.offset]}


def in_store(batches, holding):
    store = Store(SCHEMA, holding)
    for batch in batches:
        store.add(batch)
        if batch.time_us[0] % 2:
            store.settle()
    store.settle()
    features = store.vertices["U"].describe(np.array([0]), Moments.latest(1, 0)).features
    return {name: column.values[0] for name, column in features.items() if column.present[0]}


@pytest.mark.parametrize("seed", range(3))
def test_the_latest_of_a_clear_a_value_and_a_delete_counts(seed):
    rng, holding = random.Random(seed), Holding.of([plan_query("g.V('U').outV('E').ppr(2)", SCHEMA)], 0, 1)
    for _ in range(30):
        updates = [
            (
                rng.randrange(4),
                rng.choice([CLEAR, CLEAR, SET, SET, SET, DELETE]),
                rng.choice("ab"),
                rng.randrange(3),
            )
            for _ in range(rng.randint(1, 8))
        ]
        last = {
            name: max(
                ((t, action, v) for t, action, of, v in updates if of == name or action == DELETE),
                default=(0, CLEAR, 0),
            )
            for name in FEATURES
        }
        expected = {name: value for name, (_, action, value) in last.items() if action == SET}
        batches = [batch_of(*update) for update in updates]
        assert in_table(batches) == in_store(batches, None) == in_store(batches, holding) == expected, updates
