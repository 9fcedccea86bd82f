"""What must hold of an answer at any moment, with updates on their way and faults under way."""

from copy import copy

import numpy as np

from helios.errors import TooLarge
from helios.kernels.hashing import SHARD_STREAM, places_of
from helios.kernels.rows import BODY, GONE
from helios.kernels.shared_rows import TOMBSTONE
from helios.sample import from_msgpack
from helios.updates.columns import id_column
from serving_worker.cache.compiled_query import Seeds
from tests.oracle import key_of, shard_of


def check_a_read(world):
    rng = world.rng
    replica = rng.choice(world.replicas)
    if not replica.answering or not replica.follower.whole:
        return
    query = replica.follower.generations[rng.choice(sorted(replica.follower.whole))]
    generation, cache, disjoint = query.generation, replica.follower.cache, rng.random() < 0.5
    if generation.plan.traversal:
        return
    ids = id_column(rng.choices(world.scenario.ids(generation.plan.seed_type), k=6), query.seed_ids, "seeds")
    seeds = Seeds.of(ids[places_of(Seeds.of(ids).keys, SHARD_STREAM, generation.shards) == replica.shard])
    answer = cache.answer(query, seeds, disjoint)
    sample = from_msgpack(answer.msgpack)
    world.seen["read with rows pending" if sample.pending else "read between barriers"] += 1
    if not sample.pending:
        lacking = _rows_named(sample, generation, replica.shard) - _rows_held(replica, generation.id)
        assert not lacking, f"nothing is pending, but the cache lacks {lacking}"
    _check_under_tiny_limits(world, cache, query, seeds, disjoint, answer, sample)


def _check_under_tiny_limits(world, cache, query, seeds, disjoint, answer, sample):
    """An answer is the same as without them, or is refused."""
    edges, limited = sum(len(hop.center) for hop in sample.hops), copy(query)
    edge_limit = world.rng.choice([0, 1, max(0, edges - 1), edges, edges + 1])
    byte_limit = len(answer.msgpack) + world.rng.choice([-1, 10**6, 10**6])
    limited.route = query.route._replace(edge_limit=edge_limit)
    limited._template = lambda disjoint: query._template(disjoint)._replace(byte_limit=byte_limit)
    fits = edges <= edge_limit and len(answer.msgpack) <= byte_limit
    try:
        assert cache.answer(limited, seeds, disjoint).msgpack == answer.msgpack and fits
        world.seen["read at its limit"] += edges == edge_limit > 0
    except TooLarge:
        assert sample.pending or not fits
        world.seen["read refused"] += 1


def _rows_named(sample, generation, shard):
    plan = generation.plan
    levels = [sample.vertices[plan.seed_type].id[sample.seed_index]]
    levels += [sample.vertices[hop.neighbor_type].id[hop.neighbor] for hop in sample.hops]
    return {
        (table, key)
        for level, ids in enumerate(levels)
        for key in map(key_of, ids.tolist())
        for table in plan.tables_at(level)
        # A shard keeps no empty rows of its own seeds.
        if table not in plan.tables_at(0) or shard_of(key, generation.shards) != shard
    }


def _rows_held(replica, generation_id):
    """Read without the product's lookups, and without flushing, which would spare a restart its replay."""
    held = {
        (table, key)
        for id, rows in list(replica.disk.scan())
        if id == generation_id
        for table, key in np.stack([rows.headers >> 24 & 0xFF, rows.keys], axis=1).tolist()
    }
    store = replica.follower.cache._held(generation_id).table.store
    for entry in store.index.tolist():
        if entry not in (0, TOMBSTONE):
            at = entry % 2**40 - 1
            key, header = store.arena[at : at + BODY].tolist()
            (held.discard if header & GONE else held.add)((header >> 24 & 0xFF, key))
    return held
