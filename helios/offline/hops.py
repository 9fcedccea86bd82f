"""Answers a K-hop query from a store, as the service's samplers and caches would have."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from helios.kernels.store.numbering import number_vertices
from helios.kernels.store.ranks import Columns, Stretches, best_rows
from helios.query import model
from helios.query.model import Plan
from helios.sample import Hop, Sample, Vertices
from helios.store.arrays import as_texts
from helios.store.edges import ENDS
from helios.store.features import answered
from helios.store.lane import Gaps, IndexName
from helios.store.moments import Moments
from helios.store.shards import known_texts
from helios.store.store import Store
from helios.tables.entries import keys_of

_NO_ENDS, _NO_GAPS = np.empty(0, np.int64), np.empty(0, np.int32)


class Excluded(NamedTuple):
    """For each seed, a pair of vertices that it sees with no edge of this type between them, in either direction."""

    edge: str
    firsts: np.ndarray
    """IDs or keys, of the type that the edge comes from."""
    seconds: np.ndarray


class _Level(NamedTuple):
    """The seeds, or the far end of each edge that a hop sampled. Unless disjoint, every copy is 0."""

    copies: np.ndarray
    vertices: np.ndarray


def sampled(
    store: Store,
    query: str,
    plan: Plan,
    seeds: np.ndarray,
    moments: Moments,
    salt: int,
    disjoint: bool,
    excluded: Sequence[Excluded] = (),
) -> Sample:
    """`moments` has a row for each seed. They may differ only in a disjoint sample, which `excluded` implies."""
    keys, disjoint = keys_of(seeds), disjoint or bool(excluded)
    numbers = store.vertices[plan.seed_type].numbering.find(keys)
    if (unknown := numbers < 0).any():  # each is still a vertex of its own
        numbers[unknown] = -1 - np.unique(keys[unknown], return_inverse=True)[1]
    levels = [_Level(np.arange(len(seeds)) if disjoint else np.zeros(len(seeds), np.int64), numbers)]
    hops = []
    for planned in plan.hops:
        level = levels[planned.center_level]
        hop = _hop(store, plan, planned, level, moments, salt, excluded)
        levels.append(_Level(level.copies[hop.center], hop.neighbor))
        hops.append(hop)

    rows: dict[int, np.ndarray] = {}
    vertices = {}
    for name in plan.types:
        own = [number for number, kind in enumerate(plan.level_types) if kind == name]
        copies, numbers = map(np.concatenate, zip(*(levels[number] for number in own), strict=True))
        firsts, places = number_vertices(copies, numbers)
        bounds = np.cumsum([len(levels[number].vertices) for number in own])
        rows.update(zip(own, np.split(places, bounds[:-1]), strict=True))
        asked = seeds[firsts[: firsts.searchsorted(len(seeds))]] if name == plan.seed_type else seeds[:0]
        vertices[name] = _vertices(
            store, name, _Level(copies[firsts], numbers[firsts]), asked, moments, disjoint
        )
    for number, (planned, hop) in enumerate(zip(plan.hops, hops, strict=True)):
        hop.center, hop.neighbor = rows[planned.center_level][hop.center], rows[number + 1]
    return Sample(query, plan.seed_type, rows[0], 0, vertices, hops, store.schema.undirected)


def _hop(
    store: Store,
    plan: Plan,
    hop: model.Hop,
    level: _Level,
    moments: Moments,
    salt: int,
    excluded: Sequence[Excluded],
) -> Hop:
    """Its `center` is a row of the level, and its `neighbor` a vertex's number."""
    spec, (centers, _) = plan.reservoirs[hop.table], number_vertices(*level)
    edges, name = (
        store.edges_by(spec.edge, spec.sides),
        IndexName("ranks", spec.strategy, spec.half_life_us, salt),
    )
    level = _Level(level.copies[centers], level.vertices[centers])
    lane, moments = edges.lane_at(moments.earliest_us), moments.at(level.copies)
    columns = Columns(
        edges.index(lane, name),
        _NO_ENDS if lane is edges.standing else edges.index(lane, ENDS),
        edges.index(lane, Gaps(spec.conditions)) if spec.conditions else _NO_GAPS,
    )
    lows, highs = lane.live(level.vertices, moments, spec.lifetime_us(edges.kind))
    barred = [_barred(store, hop, level, pairs) for pairs in excluded if pairs.edge == hop.edge]
    stretches = Stretches(lows, highs, moments.as_of_us, barred[0] if barred else np.full(len(lows), -1))
    best = partial(best_rows, edges.ranking(name), lane.rows, columns)
    if len(barred) > 1:
        rows, owners = _best_without(np.array(barred[1:]), lane.rows.neighbor, best, stretches, hop.fanout)
    else:
        rows, owners = best(stretches, hop.fanout)
    ids, features = edges.ids_and_features(lane, rows)
    return Hop(
        *(hop.edge, hop.direction, hop.parent, hop.center_type, hop.neighbor_type),
        center=centers[owners],
        neighbor=lane.rows.neighbor.take(rows).astype(np.int64),
        time_us=lane.rows.time_us.take(rows),
        weight=lane.rows.weight.take(rows),
        features={
            name: answered(edges.kind.features[name], column).values for name, column in features.items()
        },
        id=None if ids is None else as_texts(ids),
        present={feature: column.present for feature, column in features.items()},
    )


def _barred(store: Store, hop: model.Hop, centers: _Level, excluded: Excluded) -> np.ndarray:
    """For each center that is in its seed's pair, the pair's other end. Otherwise -1."""
    barred = np.full(len(centers.vertices), -1)
    kind = store.schema.edges[hop.edge]
    firsts = store.vertices[kind.source].numbering.find(keys_of(excluded.firsts))[centers.copies]
    seconds = store.vertices[kind.destination].numbering.find(keys_of(excluded.seconds))[centers.copies]
    for near_type, near, far in ((kind.source, firsts, seconds), (kind.destination, seconds, firsts)):
        if near_type == hop.center_type:
            barred = np.where(centers.vertices == near, far, barred)
    return barred


def _best_without(
    barred: np.ndarray,
    neighbors: np.ndarray,
    best: Callable[[Stretches, int], tuple[np.ndarray, np.ndarray]],
    stretches: Stretches,
    fanout: int,
) -> tuple[np.ndarray, np.ndarray]:
    """A stretch bars one neighbor. Those in its column of `barred` are dropped here, and it is asked for more."""
    waiting, asked = np.arange(len(stretches.lows)), fanout
    parts: list[tuple[np.ndarray, np.ndarray]] = []
    while not parts or len(waiting):
        rows, owners = best(Stretches(*(column[waiting] for column in stretches)), asked)
        has_more = np.bincount(owners, minlength=len(waiting)) == asked
        kept = (neighbors[rows] != barred[:, waiting[owners]]).all(axis=0)
        rows, owners = rows[kept], owners[kept]
        is_short = has_more & (np.bincount(owners, minlength=len(waiting)) < fanout)
        kept = ~is_short[owners] & (np.arange(len(owners)) - owners.searchsorted(owners) < fanout)
        parts.append((rows[kept], waiting[owners[kept]]))
        waiting, asked = waiting[is_short], 2 * asked
    rows, owners = map(np.concatenate, zip(*parts, strict=True))
    order = owners.argsort(kind="stable")
    return rows[order], owners[order]


def _vertices(
    store: Store, name: str, found: _Level, seeds: np.ndarray, moments: Moments, disjoint: bool
) -> Vertices:
    table, others = store.vertices[name], slice(len(seeds), None)
    described = table.describe(found.vertices, moments.at(found.copies))
    if described.texts is None:
        ids = table.numbering.keys[found.vertices[others]]
    else:
        ids = known_texts(store, name, described.texts[others])
    return Vertices(
        np.concatenate([as_texts(seeds), ids])
        if len(seeds)
        else ids,  # the graph may never have heard of a seed
        {feature: column.values for feature, column in described.features.items()},
        {feature: column.present for feature, column in described.features.items()},
        found.copies if disjoint else None,
    )
