"""Runs Forward Push over one store, for as many seeds as make one piece of work."""

from typing import NamedTuple

import numpy as np

from helios.kernels.store import neighborhoods as kernels
from helios.kernels.store.push import ONE, Rule, Tally
from helios.kernels.store.ways import BASE, KEY_COUNT
from helios.query.model import PageRank, Plan, Way
from helios.store.allowance import Allowance
from helios.store.arrays import zeros
from helios.store.moments import Moments
from helios.store.store import Store
from helios.store.ways import Followed, ways_of
from helios.updates.batches import EdgeBatch

_PIECE_EDGES = 1 << 22  # visited while writes wait
_PIECE_VERTICES = 1 << 14
_WORKING_TYPES = (np.int16, np.int64, np.int64, np.int64, np.int32, np.int32, np.int32, np.int64)
"""Of the places, and then of a `Tally`."""
_NONE = np.empty(0, np.int64)
_LARGEST_WEIGHT = np.finfo(np.float32).max


class Piece(NamedTuple):
    seeds: int
    visited: int
    vertices: np.ndarray
    """As `helios.kernels.store.neighborhoods` lays them out."""
    edges: dict[Way, EdgeBatch]
    """`src` and `dst` are the rows of the center and the neighbor in `vertices`."""


def pushed(
    store: Store,
    plan: Plan,
    keys: np.ndarray,
    moments: Moments,
    allowance: Allowance,
    degrees: np.ndarray = _NONE,
    wanted: np.ndarray = _NONE,
) -> Piece:
    """For the first few seeds. The caller spends what it visited, and may use it only if that was allowed.

    `degrees` and `wanted` are for a store that lacks some vertices' edges.
    """
    assert plan.traversal and isinstance(plan.traversal.method, PageRank)
    method, by_weight = plan.traversal.method, plan.traversal.bias == "EdgeWeight"
    rule = Rule(method.k, method.alpha, int(method.epsilon * ONE), by_weight, degrees)
    first = slice(max(1, _PIECE_VERTICES // method.k))
    keys, moments, most = keys[first], moments.at(first), allowance.left
    with store.turns.reading():
        ways, followed = ways_of(store, plan, moments.earliest_us)
        numbering = store.vertices[plan.seed_type].numbering
        numbers = numbering.find(keys)
        seeds = np.column_stack([np.where(numbers < 0, numbering.count, numbers), *moments])
        places, *tally = arrays = _working_arrays(store, int(ways.types[-1, [BASE, KEY_COUNT]].sum()) + 1)
        enough = min(_PIECE_EDGES, most + 1)
        found = kernels.find_neighborhoods(ways, rule, Tally(*tally), places, seeds, wanted, enough, most)
        store.tallies.append(arrays)
        edges = {}
        for number, each in enumerate(followed):
            own = found.edges if len(followed) == 1 else found.edges[found.edges[:, kernels.WAY] == number]
            allowance.check_answer(len(own), len(own) * each.lane.rows.extra[:1].nbytes)
            edges[each.way] = _batch(each, own)
    return Piece(found.seeds, found.visited, found.vertices, edges)


def _batch(followed: Followed, edges: np.ndarray) -> EdgeBatch:
    rows, ends = edges[:, kernels.ROW], (edges[:, kernels.CENTER], edges[:, kernels.NEIGHBOR])
    weight = edges[:, kernels.WEIGHT].view(np.float64).clip(-_LARGEST_WEIGHT, _LARGEST_WEIGHT)
    batch = EdgeBatch(followed.way.edge, *ends, followed.lane.rows.time_us[rows], weight.astype(np.float32))
    batch.ids, batch.features = followed.edges.ids_and_features(followed.lane, rows)
    return batch


def _working_arrays(store: Store, size: int) -> list[np.ndarray]:
    """The kernel leaves them as it found them, and new ones would cost a page fault for most vertices touched."""
    try:
        if len((arrays := store.tallies.pop())[0]) >= size:
            return arrays
    except IndexError:
        pass
    return [zeros((size + size // 4,), kind) for kind in _WORKING_TYPES]
