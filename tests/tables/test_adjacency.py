import numpy as np
import pytest
from scipy.stats import chisquare

from helios.errors import NewerFormat
from helios.kernels.adjacency.layout import TOMBSTONE
from helios.kernels.priority import DRAW_WEIGHT, NEIGHBOR, TIME
from helios.schema.model import SOURCE
from helios.tables.adjacency import FORMAT, Adjacency
from helios.tables.entries import pack_entries, ranking_for
from helios.tables.rows import Rows
from tests.tables.changing_edges import KINDS, TTL_US, PlainEdges, batch_of, random_batch, schema_of, spec_of

BLOCKS = [(4, 4), (9, 7), (64, 32)]


class Store:
    """An `Adjacency` that takes batches."""

    def __init__(self, kind="state", blocks=()):
        self.schema = schema_of(KINDS[kind])
        self.edge, self.ranking = self.schema.edges["E"], ranking_for(self.schema, spec_of())
        self.adjacency = Adjacency(self.ranking, self.edge.ttl_us is not None, *blocks)

    def update(self, batch, **options):
        self.adjacency.update(*pack_entries(self.edge, self.ranking, batch, SOURCE), batch.deleted, **options)

    def drawn(self, center, count):
        found, entries = self.adjacency.draw(np.full(count, center), np.random.default_rng(0))
        return entries.reshape(count, -1)[found, NEIGHBOR]

    def nodes(self):
        """Whether each node is a root, its level, and how many items it has."""
        headers = Rows.of(self.adjacency.snapshot()["nodes"]).headers
        return (headers >> 24) & 0xFF == 0, (headers >> 50) & 0x3F, (headers >> 40) & 0x3FF


class FixedUniforms:
    def __init__(self, values):
        self.random = lambda count: np.array(values)


def listed(centers, entries, deleted):
    entries = entries.copy()
    entries[deleted, DRAW_WEIGHT] = TOMBSTONE
    return sorted(np.column_stack([centers, entries]).tolist())


@pytest.mark.parametrize("blocks", BLOCKS)
@pytest.mark.parametrize("kind", KINDS)
def test_holds_what_a_plain_dict_holds_in_balanced_trees(kind, blocks):
    store, random, now_us, tallest = Store(kind, blocks), np.random.default_rng(blocks), 0, 0
    plain = PlainEdges(store.schema)
    for step in range(30):
        now_us += (18 if step % 10 == 9 else int(random.integers(3))) * TTL_US // 20
        batch = random_batch(random, store.edge, random.choice([1, 30, 600]), now_us, neighbors=2000)
        store.update(batch, cutoff_us=now_us - TTL_US)
        plain.add(batch)
        plain.advance(now_us)
        centers, entries, deleted = store.adjacency.records(store.adjacency.centers())
        assert listed(centers, entries.reshape(-1, store.ranking.stride), deleted) == listed(
            *plain.packed(spec_of())[1:]
        )
        roots, levels, counts = store.nodes()
        limits = np.where(levels, blocks[1], blocks[0])
        assert (counts <= limits).all() and (counts >= np.where(roots, 1, np.maximum(2, limits // 3))).all()
        tallest = max(tallest, levels.max(initial=0))
    assert tallest >= (3 if blocks == (4, 4) else 1)


def test_keys_times_and_weights_come_back_bit_for_bit():
    store, random = Store(blocks=(8, 4)), np.random.default_rng(0)
    bits = random.integers(2**32, size=3000).astype(np.uint32)
    weights = np.concatenate(
        [[0, -1], bits.view(np.float32)[np.isfinite(bits.view(np.float32))]], dtype=np.float32
    )
    dst = np.unique(random.integers(-(2**63), 2**63, 9000) >> random.integers(64, size=9000))[: len(weights)]
    times = random.integers(-(2**61), 2**61, len(dst)) >> random.integers(62, size=len(dst))
    order = random.permutation(len(dst))
    store.update(batch_of(-(2**63), dst[order], times[order], weights[order]))
    entries = store.adjacency.records(np.array([5, -(2**63)]))[1].reshape(-1, 3)
    assert (entries[:, NEIGHBOR] == dst).all() and (entries[:, TIME] == times).all()
    assert (entries[:, DRAW_WEIGHT].astype(np.uint32) == weights.view(np.uint32)).all()


@pytest.mark.parametrize("degree", [20, 900])
@pytest.mark.parametrize("blocks", BLOCKS)
def test_draws_follow_the_weights_after_updates_deletes_and_expiry(blocks, degree):
    store, random = Store("state with ttl", blocks), np.random.default_rng(1)
    weights, times = np.zeros(degree), np.zeros(degree)
    for step in range(1, 40):
        dst = random.permutation(degree)[: degree // 4]
        weight, deleted = random.choice([-2, 0, 0.5, 1, 3, 8], len(dst)), random.random(len(dst)) < 0.2
        store.update(batch_of(1, dst, step, weight, deleted), cutoff_us=step - 6)
        weights[dst], times[dst] = np.where(deleted, 0, weight), step
    live = (weights > 0) & (times > 39 - 6)
    counts = np.bincount(store.drawn(1, 100_000), minlength=degree)
    assert not counts[~live].any()
    assert chisquare(counts[live], 100_000 * weights[live] / weights[live].sum()).pvalue > 0.001


def test_huge_weights_that_came_and_went_leave_no_trace_in_the_sums():
    store, random, dst = Store(blocks=(8, 8)), np.random.default_rng(2), np.arange(500)
    store.update(batch_of(1, dst, 0, 1e-20))
    before = store.drawn(1, 5000)
    for step in range(1, 100):
        store.update(batch_of(1, random.permutation(dst)[:200], step, 10 ** random.uniform(-30, 38, 200)))
    store.update(batch_of(1, dst, 100, 1e-20))
    assert len(set(before)) > 490 and (store.drawn(1, 5000) == before).all()


@pytest.mark.parametrize("blocks", BLOCKS)
def test_the_ends_of_the_range_never_draw_an_edge_without_weight(blocks):
    store, dst = Store(blocks=blocks), np.arange(1000)
    store.update(batch_of(1, dst, 0, np.where((dst >= 400) & (dst < 600), 0.1, -(dst % 2))))
    found, entries = store.adjacency.draw(np.array([1, 1]), FixedUniforms([0.0, 1.0]))
    assert found.all() and entries[NEIGHBOR::3].tolist() == [400, 599]


def test_a_center_with_no_positive_weight_gives_no_draw():
    store = Store()
    store.update(batch_of(1, np.arange(300), 0, [0, -1, 5] * 100, [False, False, True] * 100))
    assert len(store.drawn(1, 10)) == len(store.drawn(2, 10)) == 0


def test_a_vertex_with_one_edge_takes_under_a_hundred_bytes():
    store = Store()
    store.update(batch_of(np.arange(20_000), 5, 6))
    assert store.adjacency.nbytes < 100 * 20_000


def test_a_snapshot_of_a_newer_format_is_refused():
    saved = Store().adjacency.snapshot()
    saved["adjacency"][0] = FORMAT + 1
    with pytest.raises(NewerFormat, match="adjacency store"):
        Store().adjacency.restore(saved)
