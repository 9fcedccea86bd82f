"""The least that a compiled walker can do: uniform steps over a static CSR, with dense IDs and no checks."""

import numba
import numpy as np

from helios.walks import Walks
from load_tests.bench.graphs import Edges


class BareWalker:
    def __init__(self, edges: Edges, vertices: int) -> None:
        """The edges must be in order of time."""
        order = np.argsort(edges.src, kind="stable")
        bounds = np.append(0, np.cumsum(np.bincount(edges.src, minlength=vertices)))
        self._csr = bounds, edges.dst[order].astype(np.int32), edges.time_us[order]

    def walks(self, seeds: np.ndarray, length: int, is_forward: bool, salt: int) -> Walks:
        offsets = np.empty(len(seeds) + 1, np.int64)
        ids, times = (np.empty(len(seeds) * (length + 1), np.int64) for _ in range(2))
        _walk(*self._csr, seeds, length, is_forward, np.uint64(salt), offsets, ids, times)
        count = offsets[-1]
        return Walks(offsets, ["Node"], ids[:count], np.zeros(count, np.uint8), times[:count])


@numba.njit(nogil=True)
def _walk(bounds, neighbors, edge_times, seeds, length, is_forward, state, offsets, ids, times):
    count = 0
    for walk in range(len(seeds)):
        vertex, time = seeds[walk], 0
        offsets[walk], ids[count], times[count] = count, vertex, 0
        count += 1
        for step in range(length):
            low, end = bounds[vertex], bounds[vertex + 1]
            high = end if is_forward and step else low
            while low < high:
                middle = (low + high) >> 1
                if edge_times[middle] > time:
                    high = middle
                else:
                    low = middle + 1
            if low == end:
                break
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            row = low + (np.int64(state >> np.uint64(33)) * (end - low) >> 31)
            vertex, time = neighbors[row], edge_times[row]
            ids[count], times[count] = vertex, time
            count += 1
    offsets[len(seeds)] = count
