"""Runs Forward Push over one store, for as many seeds as make one piece of work."""

from typing import NamedTuple

import numpy as np

from helios.kernels.store import neighborhoods as kernels
from helios.kernels.store.push import ONE, Rule, Tally
from helios.kernels.store.ways import BASE, KEY_COUNT
from helios.query.model import PageRank, Plan, Way
from helios.store.moments import Moments
from helios.store.store import Store
from helios.store.ways import ways_of
from helios.updates.batches import EdgeBatch

PIECE_EDGES = 1 << 22  # visited while writes wait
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
    most: int,
    degrees: np.ndarray = _NONE,
    wanted: np.ndarray = _NONE,
) -> Piece:
    """For the first few seeds. `degrees` and `wanted` are for a store that lacks some vertices' edges."""
    assert plan.traversal and isinstance(plan.traversal.method, PageRank)
    method = plan.traversal.method
    rule = Rule(
        method.k, method.alpha, int(method.epsilon * ONE), plan.traversal.bias == "EdgeWeight", degrees
    )
    first = slice(max(1, _PIECE_VERTICES // method.k))
    keys, moments = keys[first], moments.at(first)
    with store.turns.reading():
        (ways, followed), numbering = (
            ways_of(store, plan, moments.earliest_us),
            store.vertices[plan.seed_type].numbering,
        )
        numbers = numbering.find(keys)
        seeds = np.column_stack([np.where(numbers < 0, numbering.count, numbers), *moments])
        places, *arrays = work = _working_arrays(
            store, int(ways.types[-1, BASE] + ways.types[-1, KEY_COUNT]) + 1
        )
        found = kernels.find_neighborhoods(
            ways, rule, Tally(*arrays), places, seeds, wanted, min(PIECE_EDGES, most + 1), most
        )
        store.tallies.append(work)
        batches = {}
        for number, (way, edges, lane) in enumerate(followed):
            own = found.edges if len(followed) == 1 else found.edges[found.edges[:, kernels.WAY] == number]
            rows, totals = own[:, kernels.ROW], own[:, kernels.WEIGHT].view(np.float64)
            weight = totals.clip(-_LARGEST_WEIGHT, _LARGEST_WEIGHT).astype(np.float32)
            batch = EdgeBatch(
                way.edge, own[:, kernels.CENTER], own[:, kernels.NEIGHBOR], lane.rows.time_us[rows], weight
            )
            batch.ids, batch.features = edges.ids_and_features(lane, rows)
            batches[way] = batch
    return Piece(found.seeds, found.visited, found.vertices, batches)


def _working_arrays(store: Store, size: int) -> list[np.ndarray]:
    """The kernel leaves them as it found them, and new ones would cost a page fault for most vertices touched."""
    try:
        if len((arrays := store.tallies.pop())[0]) >= size:
            return arrays
    except IndexError:
        pass
    return [np.zeros(size + size // 4, kind) for kind in _WORKING_TYPES]
