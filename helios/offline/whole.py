"""The whole graph at one moment, as a sample that has every vertex and one hop for each relation."""

from collections import defaultdict
from typing import Any

import numpy as np

from helios.errors import InvalidInput, shown, suggest
from helios.models.program import Relation, relations_of
from helios.sample import Hop, Sample, Vertices
from helios.schema.model import SOURCE, Schema
from helios.store.arrays import as_texts, rows_between
from helios.store.edges import ENDS
from helios.store.features import answered
from helios.store.moments import Moments
from helios.store.shards import known_texts
from helios.store.store import Store


def relations_named(schema: Schema, names: Any) -> list[Relation]:
    """None stands for every edge type, in both directions."""
    known: dict[str, list[Relation]] = defaultdict(list)
    for edge, kind in schema.edges.items():
        for relation in relations_of(schema, edge):
            known[f"rev_{edge}" if kind.directed and relation.sides == SOURCE else edge].append(relation)
    if names is None:
        names = list(known)
    if not isinstance(names, list | tuple) or not names:
        raise InvalidInput(f"relations must be a list of at least one edge type, not {shown(names)}")
    for place, name in enumerate(names):
        if not isinstance(name, str) or name not in known:
            if (edge := str(name).removeprefix("rev_")) in schema.undirected:
                raise InvalidInput(f"relations: {edge} is undirected, so {edge!r} already goes both ways")
            raise InvalidInput(f"relations: no edge type gives {shown(name)}; {suggest(str(name), known)}")
        if name in names[:place]:
            raise InvalidInput(f"relations names {name!r} twice")
        if len({relation.edge for relation in known[name]}) > 1:
            raise InvalidInput(f"relations: {name!r} is both an edge type and the reverse of another")
    return [relation for name in names for relation in known[name]]


def whole_graph(store: Store, relations: list[Relation], moment: Moments) -> Sample:
    """`moment` has one row. The sample has no seeds, and its vertices are in the order of their IDs."""
    hops = [_hop(store, relation, moment) for relation in relations]
    vertices, rows = {}, {}
    for name in dict.fromkeys(end for relation in relations for end in (relation.source, relation.target)):
        ends = [hop.center for hop in hops if hop.center_type == name]
        ends += [hop.neighbor for hop in hops if hop.neighbor_type == name]
        vertices[name], rows[name] = _vertices(store, name, ends, moment)
    for hop in hops:
        centers = rows[hop.center_type][hop.center]
        order = np.argsort(centers, kind="stable")
        hop.center, hop.neighbor = centers[order], rows[hop.neighbor_type][hop.neighbor[order]]
        hop.time_us, hop.weight = hop.time_us[order], hop.weight[order]
        hop.features = {name: values[order] for name, values in hop.features.items()}
        hop.present = {name: present[order] for name, present in hop.present.items()}
        hop.id = None if hop.id is None else hop.id[order]
    return Sample("", relations[0].target, np.empty(0, np.int64), 0, vertices, hops, store.schema.undirected)


def _hop(store: Store, relation: Relation, moment: Moments) -> Hop:
    """Its `center` and `neighbor` are the store's numbers for the target and the source."""
    edges = store.edges_by(relation.edge, relation.sides)
    lane = edges.lane_at(moment.earliest_us)
    targets = np.arange(lane.vertex_count)
    lows, highs = lane.live(targets, moment.at(np.zeros_like(targets)), edges.kind.ttl_us)
    rows, targets = rows_between(lows, highs), np.repeat(targets, highs - lows)
    if lane is not edges.standing:
        stands = edges.index(lane, ENDS)[rows] > moment.earliest_us
        rows, targets = rows[stands], targets[stands]
    ids, features = edges.ids_and_features(lane, rows)
    return Hop(
        *(relation.edge, "out" if relation.sides == SOURCE else "in", None, relation.target, relation.source),
        center=targets,
        neighbor=lane.rows.neighbor.take(rows),
        time_us=lane.rows.time_us.take(rows),
        weight=lane.rows.weight.take(rows),
        features={
            name: answered(edges.kind.features[name], column).values for name, column in features.items()
        },
        id=None if ids is None else as_texts(ids),
        present={name: column.present for name, column in features.items()},
    )


def _vertices(
    store: Store, name: str, ends: list[np.ndarray], moment: Moments
) -> tuple[Vertices, np.ndarray]:
    """Those with a live feature or among the ends, and the row of each by the store's number for it."""
    table = store.vertices[name]
    numbers = np.arange(table.numbering.count)
    described = table.describe(numbers, moment.at(np.zeros_like(numbers)))
    is_present = np.zeros(len(numbers), bool)
    for present in (*ends, *(column.present for column in described.features.values())):
        is_present[present] = True
    ids = table.numbering.keys[numbers] if described.texts is None else described.texts
    kept = numbers[is_present][np.argsort(ids[is_present])]
    rows = np.full(len(numbers), -1)
    rows[kept] = np.arange(len(kept))
    vertices = Vertices(
        ids[kept] if described.texts is None else known_texts(store, name, ids[kept]),
        {feature: column.values[kept] for feature, column in described.features.items()},
        {feature: column.present[kept] for feature, column in described.features.items()},
    )
    return vertices, rows
