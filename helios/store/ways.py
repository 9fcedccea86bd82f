"""A traversal's lanes, as its kernels take them."""

from typing import NamedTuple

import numpy as np

from helios.kernels.store.ways import Ways
from helios.query.model import Plan, Way
from helios.store.edges import ENDS, LINKS, SUMS, Edges
from helios.store.lane import Lane
from helios.store.store import Store, indexes_for


class Followed(NamedTuple):
    way: Way
    edges: Edges
    lane: Lane


def ways_of(store: Store, plan: Plan, as_of_us: int) -> tuple[Ways, list[Followed]]:
    """For moments from `as_of_us` on. It holds addresses, so it is good only until the store is next written."""
    assert plan.traversal
    lanes: list[tuple[int, ...]] = []
    names, followed, types, base = plan.types, [], [], 0
    for name in names:
        first = len(lanes)
        for way in plan.traversal.ways:
            if way.center_type != name:
                continue
            edges = store.edges_by(way.edge, way.sides)
            lane, needed = edges.lane_at(as_of_us), indexes_for(plan.traversal)
            if lane is not edges.standing:
                needed = [ENDS, *(index for index in needed if index != SUMS)]
            indexes = [
                _address(edges.index(lane, index)) if index in needed else 0 for index in (SUMS, LINKS, ENDS)
            ]
            columns = map(_address, (lane.spans, *lane.rows[:3]))
            sizes = (lane.vertex_count, lane.end, edges.kind.ttl_us or 0, names.index(way.neighbor_type))
            lanes.append((*columns, *indexes, *sizes))
            followed.append(Followed(way, edges, lane))
        numbering = store.vertices[name].numbering
        types.append((first, len(lanes), _address(numbering.keys), numbering.count + 1, base))
        base += numbering.count + 1
    return Ways(np.array(lanes, np.int64), np.array(types, np.int64)), followed


def _address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]
