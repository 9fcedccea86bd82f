"""Draws false pairs from the vertices that exist at each true pair's time."""

from collections.abc import Mapping

import numpy as np

from helios.errors import InvalidInput
from helios.offline.graph import Graph
from helios.offline.lifetimes import Lifetimes
from helios.store.arrays import as_texts

Seeds = dict[str | None, np.ndarray]


class Negatives:
    """`counts` says how many each role gets for a pair, and `types` has that role's vertex type."""

    def __init__(self, counts: Mapping[str, int], types: Mapping[str, str], as_of: np.ndarray | None) -> None:
        self._counts, self._types = counts, types
        self._times: np.ndarray | None = None
        self._moments: np.ndarray | None = None
        """Each pair's place among the distinct times."""
        if as_of is not None:
            self._times, self._moments = np.unique(as_of, return_inverse=True)
        self._existing: dict[str, _Existing] = {}
        self._writes_seen: int | None = None

    def follow(self, graph: Graph) -> None:
        """Looks again which vertices exist, if that may have changed."""
        writes = graph._writes
        if writes == self._writes_seen and not (self._times is None and graph._schema.expires):
            return
        moments = 1 if self._times is None else len(self._times)
        for vertex, role in {vertex: role for role, vertex in self._types.items()}.items():
            found = graph._lifetimes(vertex, self._times)
            if not len(found.ids):
                raise InvalidInput(
                    f"negatives.{role}: the graph has no {vertex} with a live edge or feature "
                    + ("to draw" if self._times is None else "before any pair's time")
                )
            self._existing[vertex] = _Existing(found, moments)
        self._writes_seen = writes

    def added_to(self, rows: np.ndarray, seeds: Seeds, rng: np.random.Generator) -> tuple[np.ndarray, Seeds]:
        """The true pairs and then the false ones. Each has the row of the true pair that it was made from."""
        moments = np.zeros(len(rows), np.int64) if self._moments is None else self._moments[rows]
        parts = [(rows, seeds)]
        for role, count in self._counts.items():
            pairs, drawn = self._existing[self._types[role]].others(moments, seeds[role], count, rng)
            parts.append((rows[pairs], {name: ids[pairs] for name, ids in seeds.items()} | {role: drawn}))
        joined = {role: np.concatenate([ids[role] for _, ids in parts]) for role in seeds}
        return np.concatenate([own for own, _ in parts]), joined


class _Existing:
    """An interval tree in one sorted array, in which the vertices of any moment are one range on each level.

    A lifetime's level is that of the smallest aligned block of 2^level moments that holds it, so it crosses the
    block's middle. Before the middle it is live if it has begun, and from there on if it has not ended. So each
    level lists its lifetimes twice: by their first moment, and by their last. A draw then costs the same however
    few of the graph's vertices are live.
    """

    def __init__(self, found: Lifetimes, moments: int) -> None:
        levels = np.frexp(found.first ^ found.last)[1].astype(np.int64)
        self._levels, self._span = np.flatnonzero(np.bincount(levels)), 1 << moments.bit_length()
        keys = np.concatenate(
            [2 * levels * self._span + found.first, (2 * levels + 1) * self._span + found.last]
        )
        order = keys.argsort(kind="stable")
        self._keys, self._ids = keys[order], found.ids[order % len(levels)]

    def others(
        self, moments: np.ndarray, own: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """`count` uniform draws for each moment, never its `own` ID. Gives the moment's row and the ID of each."""
        lows, highs = self._ranges(moments)
        bounds = np.cumsum(highs - lows, axis=1)

        def ids_at(pairs: np.ndarray, places: np.ndarray) -> np.ndarray:
            level = (bounds[pairs] <= places[:, None]).sum(axis=1)
            return as_texts(self._ids[highs[pairs, level] - bounds[pairs, level] + places])

        pairs = np.repeat(np.flatnonzero(bounds[:, -1]), count)
        totals = bounds[pairs, -1]
        places = rng.integers(totals)
        drawn = ids_at(pairs, places)
        is_own = drawn == own[pairs]
        again = is_own & (totals > 1)
        drawn[again] = ids_at(pairs[again], (places[again] + rng.integers(1, totals[again])) % totals[again])
        kept = again | ~is_own
        return pairs[kept], drawn[kept]

    def _ranges(self, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row for each moment, and a column for each level."""
        moments, sizes = moments[:, None], 1 << self._levels
        blocks = moments & -sizes
        is_late = moments - blocks >= sizes // 2
        lists = (2 * self._levels + is_late) * self._span
        lows = self._keys.searchsorted(lists + np.where(is_late, moments, blocks))
        return lows, self._keys.searchsorted(lists + np.where(is_late, blocks + sizes, moments + 1))
