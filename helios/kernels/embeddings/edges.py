"""The live edges of some vertices, as flat columns."""

from typing import NamedTuple

import numpy as np

from helios.kernels.compiler import kernel
from helios.kernels.store.lanes import Rows


class Incident(NamedTuple):
    """For each edge. Those of one vertex stand together, in time order."""

    row: np.ndarray
    """Its vertex's place in the list of vertices."""
    neighbor: np.ndarray
    factor: np.ndarray
    """Its weight as float64, or 1."""


@kernel
def incident_edges(
    lane: Rows, vertices: np.ndarray, starts: np.ndarray, ends: np.ndarray, weighted: bool, skips_loops: bool
) -> Incident:
    room = 0
    for row in range(len(vertices)):
        room += ends[row] - starts[row]
    rows, neighbors, factors = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.float64)
    count = 0
    for row in range(len(vertices)):
        for edge in range(starts[row], ends[row]):
            rows[count], neighbors[count] = row, lane.neighbor[edge]
            factors[count] = lane.weight[edge] if weighted else 1.0
            count += not (skips_loops and lane.neighbor[edge] == vertices[row])
    return Incident(rows[:count], neighbors[:count], factors[:count])
