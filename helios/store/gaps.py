"""The index of a hop's conditions: 0 for a row that passes, and else the distance back to one that does.

Where none does, that leads to just before the span. The index does not depend on the strategy or the salt.
"""

from collections.abc import Callable

import numpy as np

from helios.kernels.store.lanes import END, FIRST, START, VERTEX, Rows
from helios.store.arrays import bounds_of, parts_of, rows_between

_PART_ROWS = 1 << 20


def fill_gaps(
    passing: Callable[[Rows, np.ndarray], np.ndarray],
    gaps: np.ndarray,
    lane: Rows,
    spans: np.ndarray,
    changes: np.ndarray,
) -> None:
    vertices, kept = changes[:, VERTEX], changes[:, FIRST]
    firsts, ends = spans[vertices, START] + kept, spans[vertices, END]
    counts, carried = ends - firsts, np.zeros(len(changes), np.int64)
    carried[kept > 0] = gaps[firsts[kept > 0] - 1]
    for part in parts_of(counts, _PART_ROWS):
        rows = rows_between(firsts[part], ends[part])
        places, before = np.arange(len(rows)), np.repeat(bounds_of(counts[part])[:-1] - 1, counts[part])
        nearest = np.maximum.accumulate(np.where(passing(lane, rows), places, before))
        gaps[rows] = places - nearest + (nearest == before) * np.repeat(carried[part], counts[part])
