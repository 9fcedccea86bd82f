import numpy as np
import pytest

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

    def nodes(self):
        """Whether each node is a root, its level, and how many items it has."""
        headers = Rows.of(self.adjacency.snapshot()["nodes"]).headers
        return (headers >> 24) & 0xFF == 0, (headers >> 50) & 0x3F, (headers >> 40) & 0x3FF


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


def test_a_snapshot_opens_whatever_the_unused_words_of_its_branches_hold():
    store, random = Store(blocks=(4, 4)), np.random.default_rng(3)
    plain, batch = PlainEdges(store.schema), random_batch(random, store.edge, 600, 0)
    store.update(batch)
    plain.add(batch)
    saved, (_, levels, counts) = store.adjacency.snapshot(), store.nodes()
    assert levels.max() >= 3
    for start, count in zip(Rows.of(saved["nodes"]).starts[:-1][levels > 0], counts[levels > 0], strict=True):
        slots = saved["nodes"][start + 3 :][: 7 * count].reshape(count, 7)  # as docs/adjacency.md has them
        assert not slots[:, 4:6].any()
        slots[:, 4:6] = random.random((count, 2)).view(np.int64)
    store.adjacency.restore(saved)
    batch = random_batch(random, store.edge, 600, TTL_US)
    store.update(batch)
    plain.add(batch)
    centers, entries, deleted = store.adjacency.records(store.adjacency.centers())
    assert listed(centers, entries.reshape(-1, 3), deleted) == listed(*plain.packed(spec_of())[1:])


def test_a_vertex_with_one_edge_takes_under_a_hundred_bytes():
    store = Store()
    store.update(batch_of(np.arange(20_000), 5, 6))
    assert store.adjacency.nbytes < 100 * 20_000


def test_a_snapshot_of_a_newer_format_is_refused():
    saved = Store().adjacency.snapshot()
    saved["adjacency"][0] = FORMAT + 1
    with pytest.raises(NewerFormat, match="adjacency store"):
        Store().adjacency.restore(saved)
