import copy
import functools
import operator

import numpy as np
import pytest
from msgspec.structs import replace

from helios.kernels.priority import ID, NEIGHBOR
from helios.kernels.rows import BODY
from helios.query.model import STRATEGIES, TESTS, Condition
from helios.tables import changing, tiers
from helios.tables.adjacency import Adjacency
from helios.tables.reservoirs import Reservoirs
from helios.updates.batches import Column
from sampling_worker.partition.tables import new_reservoirs
from tests.tables.changing_edges import KINDS, TTL_US, PlainEdges, batch_of, random_batch, schema_of, spec_of
from tests.tables.test_changing import fold, from_scratch, held, neighbors

FEATURES = 'features = { z = "int64", a = "int64" }'
ALL_KINDS = {
    "state": f'kind = "state"\n{FEATURES}',
    "state with ttl": f'kind = "state"\nttl = "1s"\n{FEATURES}',
    "event": FEATURES,
    "event with ttl": f'ttl = "1s"\n{FEATURES}',
    "event with int id": f'id = "int"\n{FEATURES}',
    "event with string id": f'id = "string"\nttl = "1s"\n{FEATURES}',
}
LIGHT, SOME_A = Condition(None, "lt", (2.0,)), Condition("a", "within", (-1, 1))
# Each with what it says of a weight and of the bytes of `a`. Lesser records pass, so a tie's winner may fail.
FILTERS = [
    ((LIGHT,), None, lambda weight, a: weight < 2),
    ((), TTL_US // 2, lambda weight, a: True),
    ((SOME_A,), 2 * TTL_US, lambda weight, a: a[:1] in (b"\x01", b"\xff")),
    ((LIGHT, Condition("a", "neq", (256,))), TTL_US // 2, lambda weight, a: weight < 2 and a[:1] > b"\0"),
]


def only_matching(plain, window_us, matches):
    kept = copy.copy(plain)
    kept.records = {
        key: record
        for key, record in plain.records.items()
        if matches(record[2], record[3][0]) and (not window_us or record[0] > plain.clock_us - window_us)
    }
    return kept


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("kind", ALL_KINDS)
def test_a_filtered_table_equals_a_plain_one_of_the_edges_that_match(kind, strategy, monkeypatch):
    monkeypatch.setattr(tiers, "_TIER_WORDS", np.array([1, 3]))
    monkeypatch.setattr(changing, "Adjacency", functools.partial(Adjacency, leaf_size=4, fanout=4))
    schema, random = schema_of(ALL_KINDS[kind]), np.random.default_rng(STRATEGIES.index(strategy))
    for conditions, window_us, matches in FILTERS:
        plain_spec = spec_of(strategy, 4)
        spec = replace(plain_spec, conditions=conditions, window_us=window_us)
        table, plain = new_reservoirs(schema, spec), PlainEdges(schema)
        for step in range(12):
            now_us = step // 2 * TTL_US // 4
            batch = random_batch(random, schema.edges["E"], random.choice([3, 90]), now_us, neighbors=12)
            fold(table, batch, now_us)
            plain.add(batch)
            plain.advance(now_us)
            assert held(table) == from_scratch(only_matching(plain, window_us, matches), plain_spec)
            if step % 5 == 4:
                saved, table = table.snapshot(), new_reservoirs(schema, spec)
                table.restore(saved)
        assert held(table)


@pytest.mark.parametrize("dtype", ["float16", "float32", "int64"])
@pytest.mark.parametrize("test", TESTS)
def test_stored_edges_and_arriving_ones_are_tested_alike_at_the_ends_of_each_type(dtype, test):
    if dtype == "int64":
        values = np.array([-(2**63), 1 - 2**63, -1, 0, 1, 2**53, 2**53 + 1, 2**63 - 2, 2**63 - 1])
    else:
        info = np.finfo(dtype)
        halves = np.array([0, info.smallest_subnormal, 0.1, 1, 1 + info.eps, info.max], dtype)
        values = np.concatenate([halves, -halves])
    batch = batch_of(1, np.arange(len(values) + 1), 5)
    batch.features["x"] = Column(np.append(values, values[:1] * 0), batch.dst < len(values))
    numbers = values.tolist()
    holds = getattr(operator, {"neq": "ne", "gte": "ge", "lte": "le", "within": "eq"}.get(test, test))
    for kind in ("event", "state"):
        schema = schema_of(f'kind = "{kind}"\nfeatures = {{ x = "{dtype}" }}')
        for first in range(len(numbers)):
            named = tuple(numbers[first:][: 3 if test == "within" else 1])
            table = new_reservoirs(
                schema, replace(spec_of(size=20), conditions=(Condition("x", test, named),))
            )
            fold(table, batch)
            wanted = [n for n, number in enumerate(numbers) if any(holds(number, each) for each in named)]
            stride = ID + schema.edges["E"].feature_words
            assert sorted(table.rows.snapshot()[BODY + NEIGHBOR :: stride]) == wanted


def test_an_update_moves_a_state_edge_out_of_a_filter_and_an_older_one_does_not_bring_it_back():
    spec = replace(spec_of("TopK", 2), conditions=(LIGHT,))
    table = new_reservoirs(schema_of(KINDS["state"]), spec)
    fold(table, batch_of(1, [2, 3, 4], [10, 11, 12]))
    fold(table, batch_of(1, 4, 14, weight=5))
    fold(table, batch_of(1, 4, [13, 14]))
    assert neighbors(table, 1) == [3, 2]
    fold(table, batch_of(1, 4, 15))
    assert neighbors(table, 1) == [4, 3]


def test_events_with_no_id_that_fail_a_filter_take_no_memory():
    heavy = batch_of(np.arange(5000) % 7, np.arange(5000), 10, weight=5)
    for window_us in (None, TTL_US):
        table = new_reservoirs(schema_of(""), replace(spec_of(), conditions=(LIGHT,), window_us=window_us))
        before = table.nbytes
        fold(table, heavy, 0)
        assert table.nbytes == before and (type(table) is Reservoirs) == (window_us is None)
