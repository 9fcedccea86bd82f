"""Answers a `ppr` query from a store."""

from collections.abc import Callable
from functools import partial

import numpy as np

from helios import limits
from helios.kernels.store.neighborhoods import KEY, SCORE, SEED, TYPE
from helios.query.model import Plan
from helios.sample import Hop, Sample, Vertices
from helios.store.allowance import UNBOUNDED, Allowance
from helios.store.arrays import as_texts
from helios.store.excerpt import Excerpt
from helios.store.features import answered
from helios.store.moments import Moments
from helios.store.pushing import Piece, pushed
from helios.store.questions import Ask
from helios.store.shards import Shards, known_texts
from helios.store.store import Store
from helios.tables.entries import keys_of
from helios.updates.batches import concatenate, size_bytes


def neighborhoods(
    store: Store,
    query: str,
    plan: Plan,
    seeds: np.ndarray,
    moments: Moments,
    *,
    ask: Ask | None = None,
    bounded: bool = False,
    on_piece: Callable[[], None] = lambda: None,
) -> Sample:
    """`bounded` holds it to the limits of one request. `on_piece` can end it early by raising."""
    assert plan.traversal
    shards, keys = Shards(store, plan, ask), keys_of(seeds)
    pieces = _pieces(shards, keys, moments, bounded, on_piece)
    found = np.concatenate([piece.vertices for piece in pieces])
    is_seed = np.diff(found[:, SEED], prepend=-1) > 0
    found[is_seed, KEY] = keys
    rows, vertices = np.empty(len(found), np.int64), {}
    for number, name in enumerate(plan.types):
        own = np.flatnonzero((found[:, TYPE] == number) & ~is_seed)
        own = own if number else np.concatenate([np.flatnonzero(is_seed), own])
        rows[own] = np.arange(len(own))
        vertices[name] = _vertices(shards, name, found[own], seeds[: 0 if number else None], moments)
    hops = []
    for way in plan.traversal.ways:
        edges = concatenate([piece.edges[way] for piece in pieces])
        declared = store.schema.edges[way.edge].features
        features = {name: answered(declared[name], column).values for name, column in edges.features.items()}
        hops.append(
            Hop(
                *(way.edge, way.direction, None, way.center_type, way.neighbor_type),
                *(rows[edges.src], rows[edges.dst], edges.time_us, edges.weight, features),
                id=None if edges.ids is None else as_texts(edges.ids),
                present={name: column.present for name, column in edges.features.items()},
            )
        )
    return Sample(query, plan.seed_type, np.arange(len(seeds)), 0, vertices, hops, store.schema.undirected)


def _pieces(
    shards: Shards, keys: np.ndarray, moments: Moments, bounded: bool, on_piece: Callable[[], None]
) -> list[Piece]:
    """With their seeds and vertices numbered as one list."""
    store, plan = shards.store, shards.plan
    push = Excerpt(shards).pushed if shards.count > 1 and len(keys) else partial(pushed, store, plan)
    allowance = Allowance(
        limits.MAX_PUSHED_EDGES if bounded else UNBOUNDED, "ask for fewer seeds, or raise epsilon"
    )
    row_bytes = np.array([store.vertices[name].answer_bytes for name in plan.types])
    pieces: list[Piece] = []
    done = vertices = edges = size = 0
    while done < len(keys) or not pieces:
        on_piece()
        piece = push(keys[done:], moments.at(slice(done, None)), allowance)
        allowance.spend(piece.visited)
        piece.vertices[:, SEED] += done
        for batch in piece.edges.values():
            batch.src, batch.dst = batch.src + vertices, batch.dst + vertices
            edges, size = edges + len(batch), size + size_bytes(batch)
        done, vertices = done + piece.seeds, vertices + len(piece.vertices)
        size += int(row_bytes[piece.vertices[:, TYPE]].sum())
        allowance.check_answer(edges, size)
        pieces.append(piece)
    return pieces


def _vertices(shards: Shards, name: str, found: np.ndarray, seeds: np.ndarray, moments: Moments) -> Vertices:
    ids, batch = found[:, KEY].copy(), found[:, SEED].copy()
    described = shards.describe(name, ids, moments.at(batch))
    if described.texts is not None:  # the graph may never have heard of a seed
        ids = np.concatenate(
            [as_texts(seeds), known_texts(shards.store, name, described.texts[len(seeds) :])]
        )
    return Vertices(
        ids,
        {feature: column.values for feature, column in described.features.items()},
        {feature: column.present for feature, column in described.features.items()},
        batch,
        found[:, SCORE].astype(np.int32).view(np.float32),
    )
