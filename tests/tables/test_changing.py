import functools

import numpy as np
import pytest

from helios.kernels.priority import NEIGHBOR
from helios.kernels.reservoir import merged_rows
from helios.kernels.rows import BODY
from helios.kernels.widths import laid_out, needed_widths
from helios.query.model import STRATEGIES
from helios.tables import changing, tiers
from helios.tables.adjacency import Adjacency
from helios.tables.changing import ChangingReservoirs
from helios.tables.rows import Rows, RowTable
from helios.updates.batches import BEFORE_ALL_US, Column, concatenate, take
from tests.tables.changing_edges import KINDS, TTL_US, PlainEdges, batch_of, random_batch, schema_of, spec_of


@pytest.fixture(params=[(4, 4), (64, 32)], ids=["tiny blocks", "usual blocks"])
def blocks(request, monkeypatch):
    leaf_size, fanout = request.param
    monkeypatch.setattr(
        changing, "Adjacency", functools.partial(Adjacency, leaf_size=leaf_size, fanout=fanout)
    )


def by_key(rows):
    """Each row at its narrowest, since equal rows may be laid out differently."""
    features = np.array([(0, 0, 8), (0, 9, 8)])  # where the types here store theirs
    rows = Rows.of(
        laid_out(rows.words, rows.starts[:-1], needed_widths(rows.words, rows.starts[:-1], features))
    )
    found = {
        int(key): rows.words[rows.starts[n] + 1 : rows.starts[n + 1]].tolist()
        for n, key in enumerate(rows.keys)
    }
    assert len(found) == rows.size
    return found


def held(table):
    return by_key(Rows.of(table.rows.snapshot()))


def from_scratch(plain, spec, id_words=1):
    """What a table for edges that never leave makes of the surviving ones."""
    ranking, centers, entries, deleted = plain.packed(spec, id_words)
    return by_key(Rows(*merged_rows(RowTable().store, ranking, centers[~deleted], entries[~deleted].ravel())))


def put_and_check(table, rows, before, after):
    given = {key: row if len(row) > 1 else None for key, row in by_key(rows).items()}
    assert given == {key: after.get(key) for key in before | after if before.get(key) != after.get(key)}
    table.rows.put(rows)


def neighbors(table, center):
    return held(table).get(center, [0])[BODY - 1 + NEIGHBOR :: 3]


def expired(table, clock_us):
    return table.expire(table.due(clock_us), clock_us)


def fold(table, batch, clock_us=BEFORE_ALL_US):
    table.rows.put(expired(table, clock_us))
    rows = table.fold(batch, clock_us)
    table.rows.put(rows)
    return rows


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("kind", KINDS)
def test_gives_exactly_the_rows_that_differ_from_a_rebuild(kind, strategy, blocks):
    schema = schema_of(KINDS[kind])
    for size in (1, 4, 30):
        random, spec = np.random.default_rng(size), spec_of(strategy, size)
        table, plain = ChangingReservoirs(schema, spec), PlainEdges(schema)
        now_us, before = 0, {}
        for step in range(50):
            now_us += int(random.choice([0, 1, 1, 2, 30], p=[0.3, 0.3, 0.2, 0.18, 0.02])) * TTL_US // 20
            clock_us = BEFORE_ALL_US if step < 3 else now_us - int(random.integers(2)) * TTL_US // 10
            clock_us = max(clock_us, plain.clock_us)
            plain.advance(clock_us)
            before, earlier = from_scratch(plain, spec), before
            put_and_check(table, expired(table, clock_us), earlier, before)
            batch = random_batch(random, schema.edges["E"], random.choice([0, 1, 10, 200]), now_us)
            rows = table.fold(batch, clock_us)
            plain.add(batch)
            plain.advance(clock_us)
            after = from_scratch(plain, spec)
            put_and_check(table, rows, before, after)
            before = after
            if step % 10 == 9:
                saved, table = table.snapshot(), ChangingReservoirs(schema, spec)
                table.restore(saved)
        assert held(table) == before


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_hub_whose_sample_is_deleted_again_and_again_gives_up_every_edge_in_order(strategy, blocks):
    schema = schema_of(KINDS["state"])
    batch = batch_of(7, np.arange(600), 5, np.arange(600) % 9 + 1)
    table, everything = (ChangingReservoirs(schema, spec_of(strategy, size)) for size in (3, 600))
    fold(table, batch), fold(everything, batch)
    ranked = neighbors(everything, 7)
    for step in range(600):
        assert neighbors(table, 7) == ranked[:3]
        fold(table, batch_of(7, ranked.pop(step % min(3, len(ranked))), 6, deleted=True))
    assert not held(table)


@pytest.mark.parametrize("kind", KINDS)
def test_order_batching_and_repeats_make_no_difference(kind, blocks):
    schema, random = schema_of(KINDS[kind]), np.random.default_rng(0)
    batch = random_batch(random, schema.edges["E"], 1000, TTL_US, neighbors=40)
    whole, pieces = (ChangingReservoirs(schema, spec_of("EdgeWeight", 5)) for _ in range(2))
    fold(whole, batch, TTL_US)
    for rows in np.array_split(random.permutation(2000) % 1000, 70):
        fold(pieces, take(batch, rows), int(random.integers(TTL_US)))
    pieces.rows.put(expired(pieces, TTL_US))
    assert held(whole) and held(pieces) == held(whole)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("kind", ["state with ttl", "event with features", "event with string id"])
def test_edges_kept_in_tiers_give_the_same_rows_as_in_one(kind, strategy, monkeypatch):
    monkeypatch.setattr(tiers, "_TIER_WORDS", np.array([1, 3]))
    schema = schema_of(KINDS[kind].replace(" }", ', a = "int64" }'))
    random, spec = np.random.default_rng(3), spec_of(strategy, 4)
    table, plain, most_tiers = tiers.TieredReservoirs(schema, spec), PlainEdges(schema), 0
    for step in range(40):
        now_us = step * TTL_US // 10 + 2 * TTL_US * (step >= 30)
        batch = random_batch(random, schema.edges["E"], random.choice([1, 60]), now_us, neighbors=12)
        fold(table, batch, now_us)
        plain.add(batch)
        plain.advance(now_us)
        assert held(table) == from_scratch(plain, spec)
        most_tiers = max(most_tiers, len(table._tiers))
        if step % 7 == 6:
            saved, table = table.snapshot(), tiers.TieredReservoirs(schema, spec)
            table.restore(saved)
    assert most_tiers > 1


def test_a_narrow_delete_of_a_wide_edge_leaves_the_row_for_its_caller_to_put(monkeypatch):
    monkeypatch.setattr(tiers, "_TIER_WORDS", np.array([1, 3]))
    table, wide = (
        tiers.TieredReservoirs(schema_of(KINDS["state with ttl"]), spec_of()),
        batch_of(1, [2, 3], 10),
    )
    wide.features["z"] = Column(np.array([5, 6]), np.ones(2, bool))
    fold(table, wide)
    before = held(table)
    assert table.fold(batch_of(1, 2, 11, deleted=True), 0).size == 1
    assert held(table) == before


def test_a_delete_that_comes_first_hides_its_insert_but_not_a_later_one():
    table = ChangingReservoirs(schema_of(KINDS["state"]), spec_of())
    assert fold(table, batch_of(1, 2, 10, deleted=True)).size == 0
    assert fold(table, batch_of(1, 2, [9, 10])).size == 0
    fold(table, batch_of(1, 2, 11))
    assert neighbors(table, 1) == [2]


def test_an_edge_that_comes_and_goes_in_one_batch_changes_no_row():
    table = ChangingReservoirs(schema_of(KINDS["state"]), spec_of("TopK", 1))
    fold(table, batch_of(1, 2, 10))
    assert fold(table, concatenate([batch_of(1, 3, 11), batch_of(1, 3, 12, deleted=True)])).size == 0


@pytest.mark.parametrize("kind", ["state with ttl", "event with features", "event with string id"])
def test_added_features_and_longer_ids_keep_what_is_stored(kind, blocks):
    schema, random, spec = schema_of(KINDS[kind]), np.random.default_rng(1), spec_of("TimeDecay", 4)
    table, plain = ChangingReservoirs(schema, spec), PlainEdges(schema)
    for step in range(30):
        if step == 5:
            plain.schema = schema = schema_of(KINDS[kind].replace(" }", ', a = "int64" }'))
            table.adopt(schema)
        if step == 15:
            saved, table = table.snapshot(), ChangingReservoirs(schema, spec)
            table.restore(saved)
        now_us = step * TTL_US // 20
        batch = random_batch(random, schema.edges["E"], 100, now_us, id_bytes=2 if step < 10 else 20)
        fold(table, batch, now_us)
        plain.add(batch)
        plain.advance(now_us)
        assert held(table) == from_scratch(plain, spec, 1 if step < 10 else 3)


@pytest.mark.parametrize("kind", ["state with ttl", "event"])
def test_memory_is_level_over_ten_ttl_periods_and_then_given_back(kind):
    schema, random = schema_of(KINDS[kind]), np.random.default_rng(2)
    table, peaks = ChangingReservoirs(schema, spec_of("Random", 10)), np.zeros(12)
    for step in range(12 * 20):
        now_us, count = step * TTL_US // 20, 2000
        # Old hubs, and a crowd that never comes back.
        src = np.where(
            random.random(count) < 0.7, random.zipf(1.5, count), random.integers(2**40, size=count)
        )
        deleted = random.random(count) < 0.2 if "state" in kind else None
        fold(
            table,
            batch_of(src, random.integers(2**30, size=count), now_us, 1, deleted),
            now_us - TTL_US // 20,
        )
        table.rows.put(expired(table, now_us))
        peaks[step // 20] = max(peaks[step // 20], table.nbytes)
    assert peaks[2:].max() < 1.1 * peaks[2:].min()
    table.rows.put(expired(table, 20 * TTL_US))
    assert table.nbytes < peaks[-1] / 50
    assert sum(array.nbytes for array in table.snapshot().values()) < 100


def test_a_snapshot_is_a_copy_and_holds_nothing_of_expired_edges(blocks):
    table = ChangingReservoirs(schema_of(KINDS["event with int id"]), spec_of())
    batch, secret = batch_of(np.arange(3000) % 7, np.arange(3000), np.arange(3000)), b"expired!"
    batch.ids = np.where(batch.time_us <= 2000, np.frombuffer(secret, np.int64), 1)
    fold(table, batch)
    before = table.snapshot()
    table.rows.put(expired(table, TTL_US + 2000))
    assert secret in before["nodes 1 0"].tobytes()
    assert not any(secret in array.tobytes() for array in table.snapshot().values())
