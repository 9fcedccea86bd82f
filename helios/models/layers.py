"""A sample's hops in the layout of PyG's own loaders: each edge once, and everything in order of depth."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from helios.sample import Hop, Sample, Vertices

Relation = tuple[str, str, str]
Counts = dict[str | Relation, list[int]]


class Layout(NamedTuple):
    vertices: dict[str, Vertices]
    edges: dict[Relation, Hop]
    counts: Counts
    """How many rows of each vertex type and relation are at each depth. Empty if they are not in layers."""


def as_sampled(sample: Sample, hops: Mapping[Relation, Sequence[Hop]]) -> Layout:
    return Layout(sample.vertices, {relation: _joined(own) for relation, own in hops.items()}, {})


def in_layers(sample: Sample, hops: Mapping[Relation, Sequence[Hop]]) -> Layout:
    """Vertices go by their distance from the seeds, and edges by their center's row.

    The distance is over the edges of all hops, since a model passes messages over all of them in every layer.
    It can be less than the depth of the hop that found the vertex, and to trim by that would change the output.
    """
    deepest = _depth_of(sample.hops)
    layout, new_rows, ends = Layout({}, {}, {}), {}, {}
    for name, depths in _distances(sample, deepest).items():
        layout.vertices[name] = sample.vertices[name]
        if not _is_sorted(depths):
            order = depths.argsort(kind="stable")
            layout.vertices[name], depths = _vertices_at(sample.vertices[name], order), depths[order]
            new_rows[name] = np.empty_like(order)
            new_rows[name][order] = np.arange(len(order))
        ends[name] = depths.searchsorted(np.arange(deepest + 1, dtype=depths.dtype), "right")
        layout.counts[name] = _steps(ends[name].tolist())

    for relation, own in hops.items():
        edges = _joined(own)
        if edges.center_type in new_rows:
            edges.center = new_rows[edges.center_type][edges.center]
        if edges.neighbor_type in new_rows:
            edges.neighbor = new_rows[edges.neighbor_type][edges.neighbor]
        repeats = _repeats(edges, own, len(sample.vertices[edges.center_type].id))
        if len(repeats) or not _is_sorted(edges.center):
            kept = np.delete(np.arange(len(edges.center)), repeats)
            edges = _edges_at(edges, kept[edges.center[kept].argsort(kind="stable")])
        layout.edges[relation] = edges
        inner_ends = edges.center.searchsorted(ends[edges.center_type][: deepest - 1])
        layout.counts[relation] = _steps([*inner_ends.tolist(), len(edges.center)])
    return layout


def _depth_of(hops: Sequence[Hop]) -> int:
    depths: list[int] = []
    for hop in hops:
        depths.append(1 if hop.parent is None else depths[hop.parent] + 1)
    return max(depths, default=0)


def _distances(sample: Sample, deepest: int) -> dict[str, np.ndarray]:
    """A breadth-first search. What it has not reached before the last step can only be that far away."""
    distances = {name: np.full(len(found.id), deepest, np.int8) for name, found in sample.vertices.items()}
    distances[sample.seed_type][sample.seed_index] = 0
    for distance in range(1, deepest):
        for hop in sample.hops:
            reached = hop.neighbor[distances[hop.center_type][hop.center] == distance - 1]
            known = distances[hop.neighbor_type]
            known[reached] = np.minimum(known[reached], distance)
    return distances


def _repeats(edges: Hop, hops: Sequence[Hop], center_count: int) -> np.ndarray:
    """The rows of the joined hops whose edge an earlier hop has too.

    One hop never has an edge twice, but its parallel edges can look alike, as when two texts of a category get
    one number. So edges that look alike stay as many times as the hop with the most has them.
    """
    if len(hops) == 1:
        return np.empty(0, np.int64)
    expansions = np.zeros(center_count, np.int8)
    for hop in hops:
        expansions[hop.center] += 1  # once, however many edges the center has
    centers = np.concatenate([hop.center for hop in hops])
    rows = np.flatnonzero(expansions[centers] > 1)
    if not len(rows):
        return rows
    hop_of = np.cumsum([len(hop.center) for hop in hops]).searchsorted(rows, "right")
    # A type that is called `rev_E` shares its relation with the reverse of E.
    types = [hop.edge for hop in hops]
    looks = _looks(edges, rows, np.array([types.index(name) for name in types], np.int8)[hop_of])
    order = looks.argsort(kind="stable")
    looks, hop_of, places = looks[order], hop_of[order], np.arange(len(rows))
    is_new_look = np.append(True, looks[1:] != looks[:-1])
    is_new_run = is_new_look | np.append(True, hop_of[1:] != hop_of[:-1])
    # The nth edge with one look gets the same number in every hop.
    numbers = _run_starts(is_new_look) + places - _run_starts(is_new_run)
    return np.delete(rows[order], np.unique(numbers, return_index=True)[1])


def _looks(edges: Hop, rows: np.ndarray, types: np.ndarray) -> np.ndarray:
    """What tells each of these edges from others, as one string of bytes. So a NaN equals itself."""
    columns = [column[rows] for column in (edges.center, edges.neighbor, edges.time_us)] + [types]
    if edges.id is None:
        columns += [own[rows] for own in (edges.weight, *edges.features.values(), *edges.present.values())]
    else:
        columns.append(edges.id[rows].astype(str if edges.id.dtype == object else np.int64))
    packed = np.concatenate([column.reshape(len(rows), -1).view(np.uint8) for column in columns], axis=1)
    return packed.view(f"S{packed.shape[1]}")[:, 0]


def _run_starts(is_start: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(np.arange(len(is_start)) * is_start)


def _is_sorted(values: np.ndarray) -> bool:
    return not (values[1:] < values[:-1]).any()


def _steps(ends: list[int]) -> list[int]:
    return [end - start for start, end in zip([0, *ends], ends, strict=False)]


def _joined(hops: Sequence[Hop]) -> Hop:
    first = hops[0]
    return replace(
        first,
        center=np.concatenate([hop.center for hop in hops]),
        neighbor=np.concatenate([hop.neighbor for hop in hops]),
        time_us=np.concatenate([hop.time_us for hop in hops]),
        weight=np.concatenate([hop.weight for hop in hops]),
        features={name: np.concatenate([hop.features[name] for hop in hops]) for name in first.features},
        present={name: np.concatenate([hop.present[name] for hop in hops]) for name in first.present},
        id=None if first.id is None else np.concatenate([hop.id for hop in hops if hop.id is not None]),
    )


def _edges_at(edges: Hop, rows: np.ndarray) -> Hop:
    return replace(
        edges,
        center=edges.center[rows],
        neighbor=edges.neighbor[rows],
        time_us=edges.time_us[rows],
        weight=edges.weight[rows],
        features=_columns_at(edges.features, rows),
        present=_columns_at(edges.present, rows),
        id=None if edges.id is None else edges.id[rows],
    )


def _vertices_at(found: Vertices, rows: np.ndarray) -> Vertices:
    batch = None if found.batch is None else found.batch[rows]
    return Vertices(
        found.id[rows], _columns_at(found.features, rows), _columns_at(found.present, rows), batch
    )


def _columns_at(columns: Mapping[str, np.ndarray], rows: np.ndarray) -> dict[str, np.ndarray]:
    return {name: values.take(rows, axis=0) for name, values in columns.items()}
