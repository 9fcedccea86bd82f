"""What must hold after a barrier."""

import numpy as np

from helios.kernels.hashing import SHARD_STREAM, places_of
from helios.query.plan import plan_query
from helios.sample import from_msgpack
from helios.updates.columns import id_column
from serving_worker.cache.compiled_query import Seeds
from serving_worker.cache.excerpt import Excerpt
from serving_worker.cache.follower import checked_rows
from tests.oracle import assert_same


def check_cluster(world):
    oracle, catalog = world.oracle(), world.coordinator.control.catalog
    replicas = [replica for replica in world.replicas if replica.answering]
    for generation in catalog.active.values():
        if generation.plan.traversal:
            continue
        if generation.plan != plan_query(generation.text, catalog.schema):
            continue  # it predates a type's first feature, and its successor is being built
        holders = [replica for replica in replicas if replica.shard < generation.shards]
        for replica in holders:
            has_switched = replica.follower.generations[generation.id].generation.active
            assert generation.id in replica.follower.whole or not has_switched
            _check_own_seeds(world, oracle, generation, replica)
            _check_rows(oracle, generation, replica)
        if {replica.shard for replica in holders} == set(range(generation.shards)):
            _check_mixed_seeds(world, oracle, generation, holders)
        if holders:
            world.seen["queries checked"] += 1
            world.cases.count(oracle, generation)


def check_nothing_is_left_over(world):
    """Once nothing is being built: no rows of retired generations, in RocksDB, in memory or in a sampler."""
    catalog = world.coordinator.control.catalog
    for replica in world.replicas:
        replica.follower.finish()
        on_disk = list(replica.disk.scan())
        assert {generation for generation, _ in on_disk} <= {each.id for each in catalog.generations}
        assert replica.follower.cache.rows == sum(rows.size for _, rows in on_disk)
    specs = {spec for generation in catalog.generations for spec in generation.plan.reservoirs}
    for sampler in world.samplers:
        for number in sampler.worker.live if sampler.running else ():
            if (partition := sampler.worker.held[number].partition).state.catalog == catalog:
                assert partition.tables.reservoirs.keys() == specs
                assert partition.tables.subscriptions.keys() == {each.id for each in catalog.generations}


def _seeds(query, ids):
    return Seeds.of(id_column(ids, query.seed_ids, "seeds"))


def _candidates(world, generation):
    """Every ID, one that no update names, and a repeat."""
    ids = world.scenario.ids(generation.plan.seed_type)
    ids = [*ids, ids[0], "unknown" if isinstance(ids[0], str) else 12345]
    return world.rng.sample(ids, len(ids))


def _compare(oracle, generation, answer, ids, disjoint):
    expected = oracle.answer(generation.query, ids, disjoint, generation.text)
    assert_same(from_msgpack(answer.msgpack).to_dict(), expected)


def _check_own_seeds(world, oracle, generation, replica):
    query, ids = replica.follower.generations[generation.id], _candidates(world, generation)
    shards = places_of(_seeds(query, ids).keys, SHARD_STREAM, generation.shards)
    own = [each for each, shard in zip(ids, shards, strict=True) if shard == replica.shard]
    for disjoint in (True, False):
        before = replica.follower.cache.disk_answers
        _compare(
            oracle,
            generation,
            replica.follower.cache.answer(query, _seeds(query, own), disjoint),
            own,
            disjoint,
        )
        world.seen["answer from disk"] += replica.follower.cache.disk_answers - before


def _check_mixed_seeds(world, oracle, generation, holders):
    ids, table, disjoint = _candidates(world, generation), Excerpt(), world.rng.random() < 0.5
    for shard, replica in {replica.shard: replica for replica in holders}.items():
        query = replica.follower.generations[generation.id]
        keys = _seeds(query, ids).keys
        words = replica.follower.cache.rows_for(
            query, keys[places_of(keys, SHARD_STREAM, generation.shards) == shard], cut=True
        )
        table.add(checked_rows(words, generation))
    _compare(
        oracle,
        generation,
        query.answer(table.store, _seeds(query, ids), disjoint, gathered=True),
        ids,
        disjoint,
    )


def _oracles_table(spec):
    conditions = frozenset((c.feature or "weight", c.test, frozenset(c.values)) for c in spec.conditions)
    return spec.edge, spec.sides, spec.strategy, spec.half_life_us, conditions, spec.window_us


def _check_rows(oracle, generation, replica):
    plan = generation.plan
    tables = [*map(_oracles_table, plan.reservoirs), *plan.vertex_tables]
    replica.follower.finish()
    held = {
        (tables[table], key)
        for id, rows in list(replica.disk.scan())
        if id == generation.id
        for table, key in np.stack([rows.headers >> 24 & 0xFF, rows.keys], axis=1).tolist()
    }
    expected = oracle.cache_rows(generation.query, replica.shard, generation.shards, generation.text)
    assert held == expected, f"extra rows {held - expected}, missing rows {expected - held}"
