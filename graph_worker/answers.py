"""Walks and PageRank from a follower's store. Nothing here waits for a network, unless `ask` does."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from graph_worker.follower import Follower
from helios.errors import HeliosError, InvalidInput, Unavailable
from helios.query.model import Walk
from helios.sample import Sample
from helios.schema.model import Schema
from helios.store import questions
from helios.store.moments import Moments
from helios.store.pagerank import neighborhoods
from helios.store.questions import Ask
from helios.store.store import Store
from helios.store.walking import check_walk_size, walks
from helios.updates.columns import checked_salt
from helios.updates.times import time_column
from helios.walks import Walks
from helios.wire.catalog import Generation

_SEEDS_LOOKED_AT = 64
_EDGES_A_STEP = 40  # a step misses the processor's cache several times, and a push reads edges in a row


class Job(NamedTuple):
    generation: Generation
    seeds: np.ndarray
    salt: int
    start_us: np.ndarray | None


def checked_job(
    schema: Schema, generation: Generation, seeds: np.ndarray, start: Any = None, salt: Any = None
) -> Job:
    """Refuses all that can be refused without a look at the graph."""
    traversal, start_us = generation.plan.traversal, None
    if traversal is None:
        raise InvalidInput(
            f"the query {generation.query!r} is answered by serving workers, not by graph workers"
        )
    if isinstance(traversal.method, Walk):
        check_walk_size(generation.plan, len(seeds))
        if start is not None and traversal.method.time is None:
            raise InvalidInput(
                f"start needs a query whose walks follow time, and {generation.query!r} has no "
                "time='forward' or time='backward'"
            )
        if start is not None:
            start_us = time_column(start, len(seeds), schema.time_unit, None, column="start")
    return Job(generation, seeds, schema.salt if salt is None else checked_salt(salt), start_us)


def expected_work(follower: Follower, job: Job) -> float:
    """Roughly the most time that it could take, in edges pushed."""
    traversal = job.generation.plan.traversal
    assert traversal
    if isinstance(method := traversal.method, Walk):
        factors = (1, 1 / method.p, 1 / method.q)
        return len(job.seeds) * method.count * method.length * _EDGES_A_STEP * max(factors) / min(factors)
    edges = follower.holding_for(job.generation.id).edge_count * follower.shards
    rounds = 1 - math.log(method.epsilon) / method.alpha
    return len(job.seeds) * min(1 / (method.alpha * method.epsilon), edges * rounds)


def answer(
    follower: Follower, job: Job, ask: Ask | None = None, on_piece: Callable[[], None] = lambda: None
) -> Walks | Sample:
    """It may take seconds. `Unavailable` says that a moment later it may well succeed."""
    generation = job.generation
    store, plan = follower.holding_for(generation.id), generation.plan
    moments = Moments.latest(len(job.seeds), follower.clock_us())
    with _unavailable_if_broken(store):
        if plan.is_walk:
            return walks(store, plan, job.seeds, moments, job.salt, job.start_us, ask=ask, bounded=True)
        return neighborhoods(
            store, generation.query, plan, job.seeds, moments, ask=ask, bounded=True, on_piece=on_piece
        )


def reply(follower: Follower, generation_id: int, question: bytes) -> bytes:
    """This shard's part of another's answer."""
    generation = follower.catalog.generation(generation_id)
    if generation is None or generation.plan.traversal is None:
        raise Unavailable("this worker has not heard of the query yet, or it has just been replaced")
    with _unavailable_if_broken(store := follower.holding_for(generation_id)):
        return questions.reply(store, generation.plan, question)


@contextmanager
def _unavailable_if_broken(store: Store) -> Iterator[None]:
    """A write that fails ends the worker. The requests that it catches can be answered by another, or later."""
    try:
        yield
    except HeliosError:
        try:
            store.turns.require_whole()
        except HeliosError as error:
            raise Unavailable(f"the graph worker is stopping, since {error}") from None
        raise


def suggested_seed(follower: Follower, generation: Generation) -> str | None:
    """For the console: of a few of this shard's vertices, the one with the most edges to start along."""
    store, plan = follower.holding_for(generation.id), generation.plan
    assert plan.traversal  # or else no store would hold it
    clock_us = follower.clock_us()
    with store.turns.reading():
        for way in (way for way in plan.traversal.ways if way.center_type == plan.seed_type):
            edges = store.edges_by(way.edge, way.sides)
            held = np.flatnonzero(edges.standing.counts)
            some = np.random.default_rng().choice(held, min(len(held), _SEEDS_LOOKED_AT), replace=False)
            starts, ends = edges.standing.live(some, Moments.latest(len(some), clock_us), edges.kind.ttl_us)
            if (ends > starts).any():
                best, vertices = some[[np.argmax(ends - starts)]], store.vertices[plan.seed_type]
                if vertices.kind.id == "int":
                    return str(vertices.numbering.keys[best[0]])
                return vertices.names.of(best)[0].decode() or None
    return None
