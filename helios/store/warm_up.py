"""Compiles the store's kernels, or loads them from disk, by running each on a tiny graph."""

import numpy as np

from helios.query.plan import plan_query
from helios.schema.model import EdgeType, Schema, VertexType
from helios.store import pagerank as ranking
from helios.store import questions, walking
from helios.store.holding import Holding
from helios.store.moments import Moments
from helios.store.store import Store
from helios.updates.batches import EdgeBatch

SCHEMA = Schema(
    name="warm-up",
    vertices={"V": VertexType(name="V")},
    edges={"E": EdgeType(name="E", source="V", destination="V", kind="state", ttl_us=100)},
)
_WALKS, _PAGERANK = "g.V('V').outV('E').walks(8, q=2).by('EdgeWeight')", "g.V('V').outV('E').ppr(2)"


def walks() -> None:
    _answer(_WALKS, 1)


def pagerank() -> None:
    _answer(_PAGERANK, 2)  # which also runs all that one shard would


def sharded_walks() -> None:
    _answer(_WALKS, 2)


def _store(text: str, shard: int, shards: int) -> Store:
    plan, (src, dst) = plan_query(text, SCHEMA), np.indices((4, 4)).reshape(2, -1)
    store = Store(SCHEMA, Holding.of([plan], shard, shards))
    store.prepare(plan)
    store.add_keyed(EdgeBatch("E", src, dst, src + dst, np.ones(len(src), np.float32)))
    store.settle()
    store.forget(0)
    return store


def _answer(text: str, shards: int) -> None:
    plan, stores = plan_query(text, SCHEMA), [_store(text, shard, shards) for shard in range(shards)]
    seeds, moments = np.arange(4), Moments.latest(4, 0)

    def ask(asked: dict[int, bytes]) -> dict[int, bytes]:
        return {shard: questions.reply(stores[shard], plan, question) for shard, question in asked.items()}

    if plan.is_walk:
        walking.walks(stores[0], plan, seeds, moments, 0, ask=ask)
    else:
        ranking.neighborhoods(stores[0], "", plan, seeds, moments, ask=ask)
