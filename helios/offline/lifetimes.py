"""When each vertex exists: while it has a live edge of any type or a live feature, as in `Graph.to_pyg`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from helios.store.arrays import parts_of
from helios.store.edges import ENDS
from helios.store.lane import Lane
from helios.store.moments import Moments
from helios.store.shards import known_texts
from helios.store.store import Store

_PART_ROWS = 1 << 22
_NEVER_US = np.iinfo(np.int64).max


class Lifetimes(NamedTuple):
    """Vertex `ids[i]` exists at the moments numbered `first[i]` to `last[i]`. Its runs never overlap."""

    ids: np.ndarray
    """int64, or UTF-8."""
    first: np.ndarray
    last: np.ndarray


class _Records(NamedTuple):
    vertices: np.ndarray
    time_us: np.ndarray
    replaced_us: np.ndarray | None
    ttl_us: int | None


def lifetimes(store: Store, vertex: str, moments: Moments) -> Lifetimes:
    """`moments` are in rising order. The result is in the order of the keys, however the graph was written."""
    table, count = store.vertices[vertex], len(moments.as_of_us)
    # Most records last to the end, and of those only each vertex's first matters. They need no sorting.
    lasting, runs = np.full(table.numbering.count, count), []
    for vertices, time_us, replaced_us, ttl_us in _records(store, vertex):
        starts, stops = moments.as_of_us.searchsorted(time_us), np.full(len(time_us), count)
        if replaced_us is not None:
            stops = moments.as_of_us.searchsorted(replaced_us)
        if ttl_us is not None:
            stops = np.minimum(stops, moments.expired_up_to(ttl_us).searchsorted(time_us))
        lasts = stops == count
        np.minimum.at(lasting, vertices[lasts], starts[lasts])
        runs.append(_merged(vertices[~lasts], starts[~lasts], stops[~lasts], count))
    runs.append((np.arange(len(lasting)), lasting, np.full(len(lasting), count)))
    vertices, starts, stops = map(np.concatenate, zip(*runs, strict=True))
    vertices, starts, stops = _merged(vertices, starts, stops, count)

    ids = table.numbering.keys[vertices]
    order = ids.argsort(kind="stable")
    if table.kind.id == "string":
        ids = table.names.of(vertices)
        known_texts(store, vertex, ids[ids == b""])  # says why, if any is missing
    return Lifetimes(ids[order], starts[order], stops[order] - 1)


def _merged(
    vertices: np.ndarray, starts: np.ndarray, stops: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Joins each vertex's runs that overlap or touch, and drops the empty ones."""
    kept = starts < stops
    # All vertices on one line, with a gap after each. A run ends where as many have stopped as have started.
    line = vertices[kept].astype(np.int64) * (count + 1)
    starts, stops = np.sort(line + starts[kept]), np.sort(line + stops[kept])
    is_gap = np.ones(len(starts) + 1, bool)
    is_gap[1:-1] = stops[:-1] < starts[1:]
    vertices, starts = np.divmod(starts[is_gap[:-1]], count + 1)
    return vertices, starts, stops[is_gap[1:]] % (count + 1)


def _records(store: Store, vertex: str) -> Iterator[_Records]:
    table = store.vertices[vertex]
    for values in table.features.values():
        for owners, rows in _parts(values.lane):
            time_us = values.lane.rows.time_us[rows]
            replaced_us = np.full(len(rows), _NEVER_US)
            replaced_us[:-1] = np.where(owners[1:] == owners[:-1], time_us[1:], _NEVER_US)
            is_set = values.lane.rows.weight[rows] == 0
            yield _Records(owners[is_set], time_us[is_set], replaced_us[is_set], table.kind.ttl_us)
    # An edge type may be held by both of its ends, and either has every record.
    for edges in {name: edges for (name, _), edges in store.edges.items()}.values():
        lane = edges.records
        for centers, rows in _parts(lane) if vertex in (edges.kind.source, edges.kind.destination) else ():
            ends = None if lane is edges.standing else edges.index(lane, ENDS)[rows]
            for numbering, owners in ((edges.centers, centers), (edges.neighbors, lane.rows.neighbor[rows])):
                if numbering is table.numbering:
                    yield _Records(owners, lane.rows.time_us[rows], ends, edges.kind.ttl_us)


def _parts(lane: Lane) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each row's vertex, and the row."""
    counts = lane.counts
    for part in parts_of(counts, _PART_ROWS):
        vertices = np.arange(part.start, part.stop)
        yield np.repeat(vertices, counts[part]), lane.rows_of(vertices)
